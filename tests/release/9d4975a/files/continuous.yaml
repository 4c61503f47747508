# A problem with no steps, devices or running requests, which every algorithm takes.
version: 1
resources: [compute, storage]
nodes:
  - {name: edge, cluster: d1, capacity: [4, 10], collateral: [[1, 0.5], [0, 1]]}
  - {name: spare, cluster: d2, capacity: [4, 10], collateral: [[1, 0.5], [0, 1]]}
requests:
  - {name: tc, type: compute, value: 3, demand: {d1: 3, d2: 3}}
  - {name: cc, type: storage, value: 2, demand: {d1: 6, d2: 6}}
