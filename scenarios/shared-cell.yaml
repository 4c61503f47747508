# One cell of the Sl-EDGE paper's Fig. 13, on the real LTE programs. As in its Table 1, UE6's slice
# goes from 42 to 24 to 0 RBs. The other two slices, and all the values, are our reconstruction.
version: 1
title: Three tenants share one LTE cell
testbed: virtual-cell.yaml
warm_up: 10s
duration: 120s

x-ls1: &ls1 {tenant: alpha, service: lte, value: 8, subscribers: [ue6], traffic: download}
x-ls2: &ls2 {tenant: beta, service: lte, value: 10, subscribers: [ue2], traffic: download}
x-ls3: &ls3 {tenant: gamma, service: lte, value: 10, subscribers: [ue7], traffic: download}

events:
  - at: 0s
    submit:
      ls1: {<<: *ls1, demand: {d1: 42 RB}}
      ls2: {<<: *ls2, demand: {d1: 3 RB}}
      ls3: {<<: *ls3, demand: {d1: 3 RB}}
  - at: 40s
    submit:
      ls1: {<<: *ls1, demand: {d1: 24 RB}}
      ls2: {<<: *ls2, demand: {d1: 21 RB}}
  # Now the cell is asked for 69 of its 50 RBs. Nothing here touches ls1: the solver evicts it.
  - at: 80s
    submit:
      ls2: {<<: *ls2, demand: {d1: 42 RB}}
