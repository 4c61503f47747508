# The Sl-EDGE paper's Table 1 in one 5G NR cell. UE6's slice goes from 36 to 24 to 0 RBs, where the
# paper's goes from 42. The other two slices, and all the values, are our own.
version: 1
title: Three tenants share one NR cell
testbed: nr-cell.yaml
warm_up: 20s
duration: 180s

x-ns1: &ns1 {tenant: alpha, service: nr, value: 8, subscribers: [ue6], traffic: download}
x-ns2: &ns2 {tenant: beta, service: nr, value: 10, subscribers: [ue2], traffic: download}
x-ns3: &ns3 {tenant: gamma, service: nr, value: 10, subscribers: [ue7], traffic: download}

events:
  - at: 0s
    submit:
      ns1: {<<: *ns1, demand: {d1: 36 RB}}
      ns2: {<<: *ns2, demand: {d1: 4 RB}}
      ns3: {<<: *ns3, demand: {d1: 4 RB}}
  - at: 60s
    submit:
      ns1: {<<: *ns1, demand: {d1: 24 RB}}
      ns2: {<<: *ns2, demand: {d1: 16 RB}}
  # Now the cell is asked for 64 of its 44 RBs. Nothing here touches ns1: the solver evicts it.
  - at: 120s
    submit:
      ns2: {<<: *ns2, demand: {d1: 36 RB}}
