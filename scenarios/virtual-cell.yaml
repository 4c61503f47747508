# One LTE cell with three software UEs on this machine: SCOPE's real programs, with no radio.
# It needs root or sudo, and 7.3 GB of memory. docs/reference/lte.md says how to use your own build.
#   sledge-ctl doctor scenarios/virtual-cell.yaml
#   sledge-ctl apply scenarios/virtual-cell.yaml
version: 1
name: virtual-cell

nodes:
  desk:
    cluster: d1
    host: local
    cores: 2
    reserved_cores: 0  # with more cores, raise both
    memory: 7.5 GB
    radios:
      - {model: virtual, address: cell, roles: [lte]}

lte:
  earfcn: 3400  # nothing is radiated
  subscribers:  # invented
    ue2: {imsi: 001010000000002, key: 5eed0002aaaabbbbccccddddeeeeffff, opc: &opc 0c0c0c0c1111222233334444555566aa}
    ue6: {imsi: 001010000000006, key: 5eed0006aaaabbbbccccddddeeeeffff, opc: *opc}
    ue7: {imsi: 001010000000007, key: 5eed0007aaaabbbbccccddddeeeeffff, opc: *opc}

slices:
  ls1: {tenant: alpha, service: lte, demand: {d1: 24 RB}, subscribers: [ue6], traffic: download}
  ls2: {tenant: beta, service: lte, demand: {d1: 12 RB}, subscribers: [ue2], traffic: download}
  ls3: {tenant: gamma, service: lte, demand: {d1: 12 RB}, subscribers: [ue7], traffic: download}
