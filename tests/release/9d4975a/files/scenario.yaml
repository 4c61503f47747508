# Every key of a scenario file.
version: 1
title: Every kind of event
testbed: testbed.yaml
duration: 40s
sample_every: 2s
warm_up: 2s

x-ls: &ls {service: lte, subscribers: [ue1]}

events:
  - at: 0s
    submit:
      ls: {<<: *ls, demand: {d1: 12 RB}}
      vs: {service: wifi, demand: {d1: 1}, client: viewer, video: true}
      tc: {service: transcode, demand: {d2: 1.5 cores}}
      cc: {service: cache, demand: {d1: 1 GB}, origin: films}
      web: {service: container, demand: {d3: 1 core}, preset: detector}
      job: {service: container, demand: {d3: 1 core}, image: "lab/detector:1", once: true}
      soft: {service: lte, demand: {d3: 12 RB}, subscribers: [ue2], traffic: download}
  - at: 16s
    submit:
      ls: {<<: *ls, demand: {d1: 42 RB}}
    fail: [spare]
    run:
      fetch: {target: web, command: [sh, -c, "echo seconds=0.4"], timeout: 5s}
  - {at: 34s, recover: [spare], withdraw: [cc]}
