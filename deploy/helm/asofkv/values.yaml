# docs/kubernetes.md explains how to install and operate the chart. Every object is named after the
# release.

image:
  # Where you have pushed what `make image` built.
  repository: asofkv
  # Put a tag such as "2.0" in quotes, or YAML reads it as the number 2.
  tag: latest
  pullPolicy: IfNotPresent
  pullSecrets: []

# The number of nodes. Use an odd number of at least 3.
replicas: 3

# The Secret with the keys `password` and `peer-secret`. By default it has the release's name.
secret: ""

# There is no CPU limit, because throttling delays heartbeats.
resources:
  requests: { cpu: 250m, memory: 2Gi }
  limits: { memory: 2Gi }
# A share of the memory limit. The rest is for connections, large requests and the page cache.
memoryBudget: 60%

# Kubernetes does not let these change once the StatefulSet exists.
storage:
  size: 20Gi
  className: ""

# TLS for clients, and mutual TLS between the pods. Each Secret has `tls.crt`, `tls.key` and `ca.crt`.
tls:
  enabled: false
  # By default these are RELEASE-tls and RELEASE-peer-tls.
  secret: ""
  peerSecret: ""
  # Has cert-manager write both Secrets. The pods get an authority of their own.
  certManager:
    enabled: false
    # The issuer of the certificate that clients see, such as { kind: ClusterIssuer, name: internal }.
    issuerRef: {}
    extraDnsNames: []

# Each is s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, or file:///DIR on a shared volume in extraVolumes.
archive:
  url: ""
backup:
  url: ""
objectStorage:
  # A Secret whose keys are AWS_* or GOOGLE_* variables. Leave it empty to use the service account.
  secret: ""
encryption:
  # A Secret whose key `keys` has the keys that encrypt the archive and the backups.
  secret: ""

# The ports on which Sentinel clients (26379) and Redis Cluster clients (6380) find the leader.
sentinel:
  enabled: false
  name: mymaster
cluster:
  enabled: false

# These need the Prometheus operator.
podMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# Only the pods themselves may reach the peer port. The lists are a NetworkPolicy's `from`.
networkPolicy:
  enabled: false
  # Who may reach the client ports. By default, every pod of the namespace.
  clients:
    - podSelector: {}
  # Who else may reach the HTTP port, for /metrics.
  monitoring: []

# `required` keeps two pods off one machine. Use it in production.
antiAffinity: preferred
# A pod that is asked to stop waits for up to this long while another voter is down.
terminationGracePeriodSeconds: 86400

serviceAccountAnnotations: {}
podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# Installs only the first pod's volume and a pod for restoring a backup into it.
restore:
  enabled: false
