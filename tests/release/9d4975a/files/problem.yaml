# Every key of a problem file.
version: 1
resources: [compute, storage]
types: [lte, transcode]
steps: {transcode: 0.01}
pools: {subscriber: 1}
clusters: [d1, d2, empty]
nodes:
  - name: edge
    cluster: d1
    capacity: [5, 1000]
    collateral: [[0.02, 1], [26, 0]]
    devices:
      - name: x310
        modes: [{type: lte, grains: [3, 3, 3, 2], idle: {compute: 0.5}, seats: 10}]
  - {name: spare, cluster: d2, capacity: [2, 0], collateral: [[0, 1], [0, 0]], barred: [lte]}
requests:
  - name: ls
    type: lte
    value: 10
    demand: {d1: 6}
    claims: {subscriber: 1}
    running: [{node: edge, amount: 6, device: x310, grains: [3, 3]}]
  - {name: tc, type: transcode, demand: {d2: 1.5}, pinned: true, running: [{node: spare, amount: 1.5}]}
  - {name: big, type: transcode, value: 5, demand: {d2: 1}}
  - name: web
    type: transcode
    demand: {d1: 1}
    priority: 1
    whole: true
    excluded_nodes: [spare]
    reserves: {edge: {storage: 100}}
