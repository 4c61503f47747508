# Five WiFi links on this machine: the real 802.11 programs, with ZeroMQ in place of the radios.
# It needs root or sudo, gr-ieee802-11, nginx and ffmpeg. `doctor` says what is missing, and
# docs/reference/wifi.md says how to point at your own build. shared-channels.yaml plays on it.
#   sledge-ctl doctor scenarios/virtual-links.yaml
version: 1
name: virtual-links

nodes:
  desk:
    cluster: d1
    host: local
    cores: 2
    reserved_cores: 0  # with more cores, raise both
    radios:
      - {model: virtual, address: ap1, roles: [wifi]}
      - {model: virtual, address: ap2, roles: [wifi]}
      - {model: virtual, address: ap3, roles: [wifi]}
      - {model: virtual, address: ap4, roles: [wifi]}
      - {model: virtual, address: ap5, roles: [wifi]}
    collateral:
      wifi: {idle_cores: 0.33, cores: 0}  # for both ends of a link. `calibrate` measures yours

wifi:
  channels: [1, 6, 11]
  clients:
    viewer1: &viewer {host: local, reserved_cores: 0, radio: {model: virtual}}
    viewer2: *viewer
    viewer3: *viewer
    viewer4: *viewer
    viewer5: *viewer
