# Every key of a scenario file.
version: 1
title: Every kind of event
testbed: testbed.yaml
duration: 40s
sample_every: 2s

x-ls: &ls {service: lte, subscribers: [ue1]}

events:
  - at: 0s
    submit:
      ls: {<<: *ls, demand: {d1: 12 RB}}
      vs: {service: wifi, demand: {d1: 1}, client: viewer, video: true}
      tc: {service: transcode, demand: {d2: 1.5 cores}}
      cc: {service: cache, demand: {d1: 1 GB}, origin: films}
  - at: 16s
    submit:
      ls: {<<: *ls, demand: {d1: 42 RB}}
    fail: [spare]
  - {at: 34s, recover: [spare], withdraw: [cc]}
