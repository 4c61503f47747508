# A slice of every service, a job, a booking, and a slice that does not fit.
# The hosts, addresses and keys are invented.
version: 1
name: lab
end: 2099-12-01T00:00Z
spectrum:
  - {from: 700 MHz, to: 6 GHz}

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
  desk:
    cluster: d3
    host: desk.example
    cores: 16
    memory: 16 GB
    storage: 20 GB
    overbook: true
    container: {pids: 512, listen: 192.0.2.7, address: desk.example}
    radios:
      - {model: virtual, address: cell, roles: [lte]}
  drained:
    cluster: d3
    host: drained.example
    cores: 4
    out_of_service: true
    radios:
      - {model: b210, serial: 30AD2C5, roles: [wifi]}

lte:
  earfcn: 3400
  idle_timer: 60s
  options: {expert.nof_phy_threads: 2}
  subscribers:
    ue1: {imsi: 001010000000001, key: 5eed0001aaaabbbbccccddddeeeeffff, opc: &opc 0c0c0c0c1111222233334444555566aa, cluster: d1}
    ue2: {imsi: 001010000000002, key: 5eed0002aaaabbbbccccddddeeeeffff, opc: *opc, cluster: d3}
    ue3: {imsi: 001010000000003, key: 5eed0003aaaabbbbccccddddeeeeffff, opc: *opc}

wifi:
  count_own_frames: false
  clients:
    viewer: {host: viewer.example, radio: {<<: *n210, address: 192.0.2.3}}

transcode: {host_network: false, memory: 1 GB, pids: 256, reopen_inputs: true, storage: 500 MB}

cache:
  stale_after: 10s
  origins: {films: "http://media.example/films"}

container:
  first_port: 30000
  memory: 256 MB
  storage: 50 MB
  presets:
    detector: {image: "lab/detector:1", command: [serve, --port, "8000"], ports: [8000], env: {MODEL: large}}

tenants:
  alpha:
    services: [lte, wifi, transcode, cache, container]
    priority: 0
    max_value: 10
    max_demand: {transcode: 8 cores, container: 40 cores}
    max_advance: 30000d
    non_preemptible: true
    subscribers: [ue3]
    origins: [films]
    presets: [detector]
  "*": {services: [transcode], priority: -1}

slices:
  ls: {tenant: alpha, service: lte, value: 5, demand: {d1: 24 RB}, subscribers: [ue1]}
  vs: {tenant: alpha, service: wifi, value: 4, demand: {d1: 1}, client: viewer, video: true}
  tc: {tenant: beta, service: transcode, value: 3, demand: {d2: 1.5 cores}}
  cc: {tenant: beta, service: cache, value: 2, demand: {d1: 1 GB}, origin: films}
  big: {tenant: beta, service: transcode, demand: {d2: 2 cores}}
  soft:
    service: lte
    demand: {d3: 12 RB}
    subscribers: [ue2]
    scheduler: proportional
    traffic: download
    end: 2099-06-01T00:00Z
  film: {service: transcode, demand: {d3: 1 core}, output: hls, bitrate: 800k, memory: 512 MB, storage: 1 GB}
  web: {tenant: alpha, service: container, demand: {d3: 1.5 cores}, preset: detector, env: {MODEL: small}, priority: 1}
  job:
    service: container
    demand: {d3: 2 cores}
    image: lab/detector:1
    entrypoint: [python]
    command: train --out /results
    memory: 1 GB
    storage: 2 GB
    once: true
  later: {service: container, demand: {d3: 1 core}, preset: detector, start: 2097-01-01T00:00Z, duration: 2h}
