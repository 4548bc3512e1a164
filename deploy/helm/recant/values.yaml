images:
  recant: recant:0.1.0
  responder: recant-responder:0.1.0
  pullSecrets: []

# Each Secret has tls.crt and tls.key, as cert-manager and `kubectl create secret tls` make them.
issuers:
  - name: ca
    secret: recant-ca
    # false if the Secret has only tls.crt, and a delegate signs.
    hasKey: true
    # The Secret of an OCSP delegate.
    # delegateSecret: recant-ocsp
    # Further keys of [[issuer]], [issuer.ocsp] and [issuer.crl], and [[issuer.source]] tables.
    settings: {}
    ocsp: {}
    crl: {}
    sources: []

database:
  # external: you make the Secrets <release>-db-owner, -responder, -refresher and -api, each with a `url`.
  # cloudnativepg: a replicated cluster; the operator must be installed.
  # trial: one Postgres pod, with no replica and no backup.
  mode: external
  storage: 20Gi
  storageClass: ""
  instances: 3
  trialImage: postgres:17

responder:
  # Further keys of [responder].
  settings: {}
  drainSeconds: 10
  # The cache is half of the memory limit, and the threads are the CPU limit rounded up.
  resources:
    requests: { cpu: 500m, memory: 512Mi }
    limits: { cpu: "2", memory: 512Mi }
  minReplicas: 2
  maxReplicas: 10
  targetCpuPercent: 70
  serviceType: ClusterIP

refresher:
  # Deployment, or CronJob. A CronJob's interval is how long a revocation waits to be signed.
  kind: Deployment
  replicas: 2
  schedule: "* * * * *"
  deadlineSeconds: 3600
  resources:
    requests: { cpu: 250m, memory: 256Mi }
    limits: { memory: 1Gi }
  verticalAutoscaler: false
  # For nodes that can reach an HSM.
  affinity: {}
  tolerations: []
  # For passwords, sources and PKCS#11 modules.
  env: []
  volumes: []
  volumeMounts: []

# Live signing, for the issuers that have a delegateSecret and ocsp.live. It gets no CA's key, and
# uses the responder's database role, whose URL must list the primary.
signer:
  enabled: false
  # With a `token`, and tls.crt, tls.key and ca.crt for the name <release>-signer.
  secret: recant-signer
  replicas: 2
  # Answers a second, for each replica.
  rate: 10000
  resources:
    requests: { cpu: 250m, memory: 64Mi }
    limits: { memory: 256Mi }

api:
  replicas: 2
  # Further keys of [api].
  settings: {}
  # The Secret with its tls.crt and tls.key [default: <release>-api-tls].
  tlsSecret: ""
  # To have cert-manager fill that Secret: { name: ..., kind: ClusterIssuer }.
  certManagerIssuer: {}
  dnsNames: []
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 512Mi }

# For the responder, in plain HTTP.
ingress:
  host: ""
  className: nginx
  annotations: {}

networkPolicy:
  enabled: true
  # Who may reach the API, and the metrics.
  operators:
    - podSelector: {}
  monitoring:
    - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } }
  # An external database: its port, and where it is. Empty is anywhere.
  databasePort: 5432
  databasePeers: []
  # Further egress rules for the refresher, such as to an HSM.
  refresherEgress: []

serviceMonitor:
  enabled: false
  labels: {}
