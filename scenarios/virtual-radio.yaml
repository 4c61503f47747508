# Rehearse on one machine: the real LTE and 802.11 programs, with ZeroMQ in place of the radios.
# It needs root or sudo, SCOPE's srsenb, srsepc and srsue, and gr-ieee802-11. `doctor` says what is
# missing, and docs/reference/lte.md and docs/reference/wifi.md say how to point at your own builds.
# It also asks for Docker and the ffmpeg image, which matter only if you add a transcode slice.
#   sledge-ctl doctor scenarios/virtual-radio.yaml
#   sledge-ctl apply scenarios/virtual-radio.yaml
version: 1
name: virtual

nodes:
  desk:
    cluster: d1
    host: local
    cores: 2
    reserved_cores: 0  # with more cores, raise both
    radios:
      - {model: virtual, address: cell, roles: [lte]}
      - {model: virtual, address: link, roles: [wifi]}
    collateral:
      wifi: {idle_cores: 0.33, cores: 0}  # for both ends of a link. `calibrate` measures yours

lte:
  earfcn: 3400  # nothing is radiated
  subscribers:  # invented
    ue1:
      imsi: 001010000000001
      key: 5eed0001aaaabbbbccccddddeeeeffff
      opc: 0c0c0c0c1111222233334444555566aa

wifi:
  clients:
    viewer1: {host: local, reserved_cores: 0, radio: {model: virtual}}

slices:
  ls1: {service: lte, demand: {d1: 42 RB}, subscribers: [ue1]}
  vs1: {service: wifi, demand: {d1: 1}, video: true}
