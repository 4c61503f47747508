# The Sl-EDGE paper's Fig. 14, on the real 802.11 programs. All five tenants ask at the start, and
# there are three channels. The values are our reconstruction.
version: 1
title: Five video tenants share three channels
testbed: virtual-links.yaml
warm_up: 0s
duration: 180s

x-video: &video {service: wifi, demand: {d1: 1}, video: true}

events:
  - at: 0s
    submit:
      vs1: {<<: *video, tenant: alpha, value: 6, client: viewer1}
      vs2: {<<: *video, tenant: beta, value: 6, client: viewer2}
      vs3: {<<: *video, tenant: gamma, value: 6, client: viewer3}
      vs4: {<<: *video, tenant: delta, value: 5, client: viewer4}
      vs5: {<<: *video, tenant: epsilon, value: 4, client: viewer5}
  - at: 70s
    withdraw: [vs3]
  - at: 140s
    withdraw: [vs1]
