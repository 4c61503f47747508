# A testbed that promises this machine's second core three times over, as `doctor` points out. It is
# the baseline of neighbours-unlimited.yaml: on one core, a quota of one core limits nothing.
version: 1
name: overbooked

nodes:
  first: {cluster: first, host: local, cores: 2}
  second: {cluster: second, host: local, cores: 2}
  third: {cluster: third, host: local, cores: 2}
