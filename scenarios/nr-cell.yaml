# One 5G NR cell with three software UEs on this machine: OCUDU, Open5GS and srsue, with no radio.
# It needs root or sudo, and 4 GB of memory. docs/reference/nr.md says how to use your own builds.
#   sledge-ctl doctor scenarios/nr-cell.yaml
#   sledge-ctl apply scenarios/nr-cell.yaml
version: 1
name: nr-cell

nodes:
  desk:
    cluster: d1
    host: local
    cores: 12  # a virtual gNB needs 11
    memory: 4.5 GB
    radios:
      - {model: virtual, address: cell, roles: [nr]}

nr: {band: 3, arfcn: 368500, bandwidth: 10 MHz}  # nothing is radiated

subscribers:  # invented
  ue2: {imsi: 001010000000002, key: 5eed0002aaaabbbbccccddddeeeeffff, opc: &opc 0c0c0c0c1111222233334444555566aa}
  ue6: {imsi: 001010000000006, key: 5eed0006aaaabbbbccccddddeeeeffff, opc: *opc}
  ue7: {imsi: 001010000000007, key: 5eed0007aaaabbbbccccddddeeeeffff, opc: *opc}

slices:
  ns1: {tenant: alpha, service: nr, demand: {d1: 26 RB}, subscribers: [ue6], traffic: download}
  ns2: {tenant: beta, service: nr, demand: {d1: 13 RB}, subscribers: [ue2], traffic: download}
  ns3: {tenant: gamma, service: nr, demand: {d1: 5 RB}, subscribers: [ue7], traffic: download}
