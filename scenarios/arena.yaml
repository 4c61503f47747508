# All of the Sl-EDGE paper's Section 8: lte-slices.yaml and video-tenants.yaml at once, while five
# transcoders compete with the radio stacks for CPU (Fig. 15). Their demands are our reconstruction.
version: 1
title: Eleven slices on Arena
testbed: ../testbed.yaml
duration: 160s

x-ls1: &ls1 {tenant: alpha, service: lte, value: 8, subscribers: [ue1, ue4, ue6]}
x-ls2: &ls2 {tenant: beta, service: lte, value: 10, subscribers: [ue2, ue3, ue5]}
x-ls3: &ls3 {tenant: gamma, service: lte, value: 10, subscribers: [ue7, ue8, ue9]}
x-video: &video {service: wifi, video: true}
x-job: &job {service: transcode, value: 3}

events:
  - at: 0s
    submit:
      ls1: {<<: *ls1, demand: {d1: 24 RB, d3: 24 RB, d4: 42 RB}}
      ls2: {<<: *ls2, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}}
      ls3: {<<: *ls3, demand: {d1: 12 RB, d2: 24 RB, d3: 12 RB}}
      vs1: {<<: *video, tenant: alpha, value: 6, demand: {d1: 1}, client: viewer1}
      vs2: {<<: *video, tenant: beta, value: 6, demand: {d2: 1}, client: viewer3}
      vs3: {<<: *video, tenant: gamma, value: 6, demand: {d3: 1}, client: viewer5}
      vs4: {<<: *video, tenant: delta, value: 5, demand: {d4: 1}, client: viewer4}
      vs5: {<<: *video, tenant: epsilon, value: 4, demand: {d4: 1}, client: viewer2}
  - at: 20s
    submit:
      tc1: {<<: *job, tenant: alpha, demand: {d1: 7 cores}}
      tc2: {<<: *job, tenant: beta, demand: {d2: 6.5 cores}}
      tc3: {<<: *job, tenant: gamma, demand: {d3: 6 cores}}
      tc4: {<<: *job, tenant: delta, demand: {d4: 5 cores}}
      tc5: {<<: *job, tenant: epsilon, demand: {d4: 6 cores}}
  - at: 40s
    submit:
      ls1: {<<: *ls1, demand: {d3: 24 RB, d4: 24 RB}}
      ls2: {<<: *ls2, demand: {d1: 24 RB, d2: 24 RB, d3: 12 RB}}
      ls3: {<<: *ls3, demand: {d1: 24 RB, d2: 24 RB, d3: 12 RB}}
  - at: 70s
    withdraw: [vs3]
  - at: 80s
    submit:
      ls2: {<<: *ls2, demand: {d1: 24 RB, d2: 24 RB, d3: 24 RB}}
      ls3: {<<: *ls3, demand: {d1: 24 RB, d2: 24 RB, d3: 24 RB}}
  - at: 140s
    withdraw: [vs1]
