# An edge node on this machine, with one of its two cores reserved and two virtual WiFi radios.
# It needs what virtual-links.yaml and laptop.yaml need. shared-cpu.yaml plays on it.
#   sledge-ctl doctor scenarios/virtual-edge.yaml
version: 1
name: virtual-edge

nodes:
  desk:
    cluster: d1
    host: local
    cores: 2
    radios:
      - {model: virtual, address: ap1, roles: [wifi]}
      - {model: virtual, address: ap2, roles: [wifi]}
    collateral:
      wifi: {idle_cores: 0.33, cores: 0}  # for both ends of a link. `calibrate` measures yours

wifi:
  clients:
    viewer1: &viewer {host: local, radio: {model: virtual}}
    viewer2: *viewer
