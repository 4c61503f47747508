# A testbed that promises this machine's second core three times over, as `doctor` points out. It is
# for neighbours-unlimited.yaml and neighbours-sweep.yaml, whose quotas add up to more than a core.
version: 1
name: overbooked

nodes:
  first: {cluster: first, host: local, cores: 2}
  second: {cluster: second, host: local, cores: 2}
  third: {cluster: third, host: local, cores: 2}
