# A slice of every service, and one that does not fit. The hosts, addresses and keys are invented.
version: 1
name: lab

x-n210: &n210 {model: n210, clock: external}

nodes:
  edge:
    cluster: d1
    host: edge.example
    cores: 8
    reserved_cores: 1
    storage: 10 GB
    position: [1, 2]
    radios:
      - {model: x310, address: 192.0.2.1}
      - {<<: *n210, address: 192.0.2.2}
  spare: {cluster: d2, host: spare.example, cores: 4}

lte:
  earfcn: 3400
  subscribers:
    ue1: {imsi: 001010000000001, key: 5eed0001aaaabbbbccccddddeeeeffff, opc: 0c0c0c0c1111222233334444555566aa}

wifi:
  clients:
    viewer: {host: viewer.example, radio: {<<: *n210, address: 192.0.2.3}}

cache:
  origins: {films: "http://media.example/films"}

tenants:
  alpha: {max_value: 10, max_demand: {transcode: 8 cores}, origins: [films]}

slices:
  ls: {tenant: alpha, service: lte, value: 5, demand: {d1: 24 RB}, subscribers: [ue1]}
  vs: {tenant: alpha, service: wifi, value: 4, demand: {d1: 1}, client: viewer, video: true}
  tc: {tenant: beta, service: transcode, value: 3, demand: {d2: 1.5 cores}}
  cc: {tenant: beta, service: cache, value: 2, demand: {d1: 1 GB}, origin: films}
  big: {tenant: beta, service: transcode, demand: {d2: 2 cores}}
