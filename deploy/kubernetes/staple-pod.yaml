# HAProxy with a staple that is fetched before it starts, and kept fresh beside it.
# The Secret web-tls has tls.crt, with its chain, and tls.key.
apiVersion: v1
kind: ConfigMap
metadata:
  name: web
data:
  web.toml: |
    cert = "/tls/tls.crt"
    ocsp = "/site/web.pem.ocsp"
    reload = { signal = "USR2", pid_file = "/site/haproxy.pid" }
  haproxy.cfg: |
    defaults
      mode http
      timeout client 30s
    frontend web
      bind :8443 ssl crt /site/web.pem
      http-request return content-type text/plain string welcome
---
apiVersion: v1
kind: Pod
metadata:
  name: web
spec:
  # So that the sidecar can signal HAProxy.
  shareProcessNamespace: true
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    fsGroup: 65532
    seccompProfile: { type: RuntimeDefault }
  initContainers:
    - name: first-staple
      image: recant:0.1.0
      # HAProxy looks for a key and a staple beside its certificate.
      command: [sh, -ec, "ln -sf /tls/tls.crt /site/web.pem; ln -sf /tls/tls.key /site/web.pem.key; recant staple /config"]
      securityContext: &restricted
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts: &mounts
        - { name: config, mountPath: /config, readOnly: true }
        - { name: tls, mountPath: /tls, readOnly: true }
        - { name: site, mountPath: /site }
    - name: staple
      image: recant:0.1.0
      restartPolicy: Always
      command: [recant, staple, /config, --watch, --admin-listen=0.0.0.0:9892]
      securityContext: *restricted
      volumeMounts: *mounts
  containers:
    - name: haproxy
      image: haproxy:lts
      command: [haproxy, -W, -f, /config/haproxy.cfg, -p, /site/haproxy.pid]
      ports: [{ name: https, containerPort: 8443 }]
      securityContext: *restricted
      volumeMounts: *mounts
  volumes:
    - { name: config, configMap: { name: web } }
    - { name: tls, secret: { secretName: web-tls, defaultMode: 288 } }
    - { name: site, emptyDir: {} }
