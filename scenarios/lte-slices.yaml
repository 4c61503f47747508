# The Sl-EDGE paper's Table 1 and Fig. 13. It gives LS1's resource blocks and who has which UE.
# The other demands, and all the values, are our reconstruction.
version: 1
title: Three LTE slices
testbed: ../testbed.yaml
duration: 160s

x-ls1: &ls1 {tenant: alpha, service: lte, value: 8, subscribers: [ue1, ue4, ue6]}
x-ls2: &ls2 {tenant: beta, service: lte, value: 10, subscribers: [ue2, ue3, ue5]}
x-ls3: &ls3 {tenant: gamma, service: lte, value: 10, subscribers: [ue7, ue8, ue9]}

events:
  - at: 0s
    submit:
      ls1: {<<: *ls1, demand: {d1: 24 RB, d3: 24 RB, d4: 42 RB}}
      ls2: {<<: *ls2, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}}
      ls3: {<<: *ls3, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}}
  - at: 40s
    submit:
      ls1: {<<: *ls1, demand: {d3: 24 RB, d4: 24 RB}}
      ls2: {<<: *ls2, demand: {d1: 24 RB, d2: 24 RB, d3: 12 RB}}
      ls3: {<<: *ls3, demand: {d1: 24 RB, d2: 24 RB, d3: 12 RB}}
  # Now d3 is asked for 72 of its 50 RBs. Nothing here touches ls1: the solver evicts it.
  - at: 80s
    submit:
      ls2: {<<: *ls2, demand: {d1: 24 RB, d2: 24 RB, d3: 24 RB}}
      ls3: {<<: *ls3, demand: {d1: 24 RB, d2: 24 RB, d3: 24 RB}}
