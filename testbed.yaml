# Arena, as in Section 8 of the Sl-EDGE paper. Every host name, address, position and SIM key here is invented.
# The paper gives no demands or values beyond its Table 1, so the slices are our reconstruction.
version: 1
name: arena
keep_results: 14d

x-server: &server {cores: 6, reserved_cores: 1, storage: 500 GB}
x-x310: &x310 {model: x310, clock: external}  # from an OctoClock
x-n210: &n210 {model: n210, clock: external}

# Each cell has its own carrier in band 7. This is licensed spectrum: use what your licence allows.
nodes:
  enb1: {<<: *server, cluster: d1, host: server1.example, position: [2, 12], radios: [{<<: *x310, address: 192.0.2.11}], lte: {earfcn: 3100}}
  enb2: {<<: *server, cluster: d2, host: server2.example, position: [14, 12], radios: [{<<: *x310, address: 192.0.2.12}], lte: {earfcn: 3200}}
  enb3: {<<: *server, cluster: d3, host: server3.example, position: [2, 2], radios: [{<<: *x310, address: 192.0.2.13}], lte: {earfcn: 3300}}
  enb4: {<<: *server, cluster: d4, host: server4.example, position: [14, 2], radios: [{<<: *x310, address: 192.0.2.14}], lte: {earfcn: 3400}}
  ap1: {<<: *server, cluster: d1, host: server5.example, position: [6, 14], radios: [{<<: *n210, address: 192.0.2.21}]}
  ap2: {<<: *server, cluster: d2, host: server6.example, position: [18, 14], radios: [{<<: *n210, address: 192.0.2.22}]}
  ap3: {<<: *server, cluster: d3, host: server7.example, position: [6, 4], radios: [{<<: *n210, address: 192.0.2.23}]}
  ap4: {<<: *server, cluster: d4, host: server8.example, position: [18, 4], radios: [{<<: *n210, address: 192.0.2.24}]}
  ap5: {<<: *server, cluster: d4, host: server9.example, position: [20, 1], radios: [{<<: *n210, address: 192.0.2.25}]}

lte:
  prb: 50
  # Lock each phone to the EARFCN of its cluster's cell, in the phone's service menu. Otherwise it
  # may pick a cell that lacks its slice, and stay there with no service.
  subscribers:
    ue1: {cluster: d1, imsi: 001010000000001, key: 5eed0001aaaabbbbccccddddeeeeffff, opc: &opc 0c0c0c0c1111222233334444555566aa}
    ue2: {cluster: d1, imsi: 001010000000002, key: 5eed0002aaaabbbbccccddddeeeeffff, opc: *opc}
    ue3: {cluster: d2, imsi: 001010000000003, key: 5eed0003aaaabbbbccccddddeeeeffff, opc: *opc}
    ue4: {cluster: d3, imsi: 001010000000004, key: 5eed0004aaaabbbbccccddddeeeeffff, opc: *opc}
    ue5: {cluster: d3, imsi: 001010000000005, key: 5eed0005aaaabbbbccccddddeeeeffff, opc: *opc}
    ue6: {cluster: d4, imsi: 001010000000006, key: 5eed0006aaaabbbbccccddddeeeeffff, opc: *opc}
    ue7: {cluster: d1, imsi: 001010000000007, key: 5eed0007aaaabbbbccccddddeeeeffff, opc: *opc}
    ue8: {cluster: d2, imsi: 001010000000008, key: 5eed0008aaaabbbbccccddddeeeeffff, opc: *opc}
    ue9: {cluster: d3, imsi: 001010000000009, key: 5eed0009aaaabbbbccccddddeeeeffff, opc: *opc}

wifi:
  channels: [1, 6, 11]
  count_own_frames: false  # true budgets 1.1 cores more for each link, too much for eleven slices
  clients:
    viewer1: {host: server10.example, radio: {<<: *n210, address: 192.0.2.31}}
    viewer2: {host: server10.example, radio: {<<: *n210, address: 192.0.2.32}}
    viewer3: {host: server11.example, radio: {<<: *n210, address: 192.0.2.33}}
    viewer4: {host: server11.example, radio: {<<: *n210, address: 192.0.2.34}}
    viewer5: {host: server12.example, radio: {<<: *n210, address: 192.0.2.35}}

# What tenants may rent through `serve`.
tenants:
  "*":  # all who are not listed: they start no radio, and never displace the slices below
    services: [transcode]
    priority: -1
    max_demand: {transcode: 5 cores}
    max_duration: 8h
  alpha:  # trusted to use radios, to book ahead, and to outbid the slices below
    services: [lte, wifi, transcode]
    priority: 0
    max_value: 10
    max_duration: 8h
    max_advance: 14d
    subscribers: [ue1, ue4, ue6]
    clients: [viewer1, viewer2]

slices:
  ls1: {tenant: alpha, service: lte, value: 10, demand: {d1: 24 RB, d3: 24 RB, d4: 42 RB}, subscribers: [ue1, ue4, ue6]}
  ls2: {tenant: beta, service: lte, value: 10, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}, subscribers: [ue2, ue3, ue5]}
  ls3: {tenant: gamma, service: lte, value: 10, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}, subscribers: [ue7, ue8, ue9]}

  vs1: {tenant: alpha, service: wifi, value: 6, demand: {d1: 1}, client: viewer1, video: true}
  vs2: {tenant: beta, service: wifi, value: 6, demand: {d2: 1}, client: viewer3, video: true}
  vs3: {tenant: gamma, service: wifi, value: 6, demand: {d3: 1}, client: viewer5, video: true}
  vs4: {tenant: delta, service: wifi, value: 4, demand: {d4: 1}, client: viewer4, video: true}

  tc1: {tenant: alpha, service: transcode, value: 3, demand: {d1: 3 cores}}
  tc2: {tenant: beta, service: transcode, value: 3, demand: {d2: 3.5 cores}}
  tc3: {tenant: gamma, service: transcode, value: 3, demand: {d3: 100 GIPS}}
  tc4: {tenant: delta, service: transcode, value: 3, demand: {d4: 5 cores}}
  tc5: {tenant: epsilon, service: transcode, value: 3, demand: {d4: 3.5 cores}}
  tc6: {tenant: epsilon, service: transcode, value: 2, demand: {d1: 5 cores}}
