# The Sl-EDGE paper's Fig. 14. All five tenants ask at the start, and there are three channels.
# The values and clusters are our reconstruction.
version: 1
title: Five video tenants on three channels
testbed: ../testbed.yaml
duration: 180s

x-video: &video {service: wifi, video: true}

events:
  - at: 0s
    submit:
      vs1: {<<: *video, tenant: alpha, value: 6, demand: {d1: 1}, client: viewer1}
      vs2: {<<: *video, tenant: beta, value: 6, demand: {d2: 1}, client: viewer3}
      vs3: {<<: *video, tenant: gamma, value: 6, demand: {d3: 1}, client: viewer5}
      vs4: {<<: *video, tenant: delta, value: 5, demand: {d4: 1}, client: viewer4}
      vs5: {<<: *video, tenant: epsilon, value: 4, demand: {d4: 1}, client: viewer2}
  - at: 70s
    withdraw: [vs3]
  - at: 140s
    withdraw: [vs1]
