# A testbed for sledge-ctl. Try it on mock hardware with `sledge-ctl apply FILE --dry-run`.
# Then put in your own hosts, radios and SIMs, which are invented here, and run `doctor FILE`.
version: 1
name: lab
keep_results: 14d  # then the results of an ended slice are deleted. Leave it out to keep them for ever

# With `spectrum`, a carrier or channel outside your licence is an error.
# spectrum:
#   - {from: 2680 MHz, to: 2690 MHz}  # the downlink of EARFCN 3400
#   - {from: 2560 MHz, to: 2570 MHz}  # its uplink
#   - {from: 2400 MHz, to: 2483.5 MHz}

nodes:
  edge1:
    cluster: d1
    host: server1.example  # an ssh alias, [user@]name[:port], or local
    cores: 10              # one of them is kept for the operating system
    storage: 100 GB
    radios:
      - {model: x310, address: 192.0.2.10}  # serves lte
      - {model: n210, address: 192.0.2.11}  # serves one wifi link
      - {model: n210, address: 192.0.2.13}  # and another

lte:
  earfcn: 3400  # licensed spectrum: use what your licence allows
  use_low_rbs: false  # gives out only the 41 of 50 RBs that carry their full rate
  subscribers:  # or, to keep the keys apart: subscribers_file: user_db.csv
    ue1:
      imsi: 001010000000001
      key: 5eed0001aaaabbbbccccddddeeeeffff
      opc: 0c0c0c0c1111222233334444555566aa
    ue2:
      imsi: 001010000000002
      key: 5eed0002aaaabbbbccccddddeeeeffff
      opc: 0c0c0c0c1111222233334444555566bb

wifi:
  channels: [1, 6, 11]
  count_own_frames: true  # budget CPU for a USRP decoding what it sends
  clients:  # the far ends of links
    viewer1:
      host: server2.example
      radio: {model: n210, address: 192.0.2.12}
    viewer2:
      host: server3.example
      radio: {model: n210, address: 192.0.2.14}

tenants:  # what the holders of tokens may rent through `serve`
  "*":                     # all who are not listed
    services: [transcode]  # they start no radio
    priority: -1           # and never displace the slices below, whose priority is 0
    max_duration: 8h
  alpha:                   # one that may use radios, and book ahead
    services: [lte, wifi, transcode]
    priority: -1
    max_duration: 8h
    max_advance: 14d
    subscribers: [ue2]     # a SIM or a client serves one slice at a time
    clients: [viewer2]

slices:
  phones: {service: lte, value: 10, demand: {d1: 24 RB}, subscribers: [ue1]}
  link: {service: wifi, value: 5, demand: {d1: 1}, client: viewer1}
  video: {service: transcode, value: 3, demand: {d1: 1.5 cores}}
  media: {service: cache, demand: {d1: 2 GB}, origin: "http://media.example"}
