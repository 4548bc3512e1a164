{{- if .Values.signer.enabled }}
{{- $part := list . "signer" }}
{{- $values := .Values.signer }}
{{- $live := list }}
{{- range .Values.issuers }}
{{- if dig "ocsp" "live" false . }}
{{- $_ := required "a live issuer needs a delegateSecret" .delegateSecret }}
{{- $live = append $live . }}
{{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
{{ include "recant.metadata" $part }}
data:
  recant.toml: |
    [signer]
    listen = "0.0.0.0:8890"
    admin_listen = "0.0.0.0:9891"
    token = "env:SIGNER_TOKEN"
    tls_cert = "/tls/tls.crt"
    tls_key = "/tls/tls.key"
    rate = {{ int $values.rate }}
    {{- range $live }}
    [[issuer]]
    name = "{{ .name }}"
    cert = "/keys/{{ .name }}/ca.pem"
    [issuer.ocsp]
    signer_cert = "/keys/{{ .name }}/ocsp.pem"
    signer_key = "/keys/{{ .name }}/ocsp.key"
    {{- include "recant.toml" .ocsp | trim | nindent 4 }}
    {{- end }}
---
apiVersion: apps/v1
kind: Deployment
{{ include "recant.metadata" $part }}
spec:
  replicas: {{ $values.replicas }}
  selector:
    matchLabels: {{- include "recant.selector" $part | nindent 6 }}
  template:
    metadata:
      labels: {{- include "recant.selector" $part | nindent 8 }}
      annotations:
        checksum/config: {{ toJson (list $live $values.rate) | sha256sum | quote }}
    spec:
      {{- include "recant.pod" $part | nindent 6 }}
      {{- include "recant.spread" $part | nindent 6 }}
      containers:
        - name: signer
          image: {{ .Values.images.recant | quote }}
          command: [recant, signer, --config=/config/recant.toml, --wait-for-database=10m]
          env:
            {{- include "recant.env" (list . "responder") | nindent 12 }}
            - name: SIGNER_TOKEN
              valueFrom: { secretKeyRef: { name: {{ $values.secret | quote }}, key: token } }
          ports:
            - { name: https, containerPort: 8890 }
            - { name: admin, containerPort: 9891 }
          resources: {{ toJson $values.resources }}
          {{- include "recant.probes" 600 | nindent 10 }}
          {{- include "recant.container" . | nindent 10 }}
          volumeMounts:
            - { name: config, mountPath: /config, readOnly: true }
            - { name: tls, mountPath: /tls, readOnly: true }
            - { name: keys, mountPath: /keys, readOnly: true }
      volumes:
        - { name: config, configMap: { name: {{ .Release.Name }}-signer } }
        - { name: tls, secret: { secretName: {{ $values.secret | quote }}, defaultMode: 288 } }
        - name: keys
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- range $live }}
              - secret:
                  name: {{ .secret | quote }}
                  items: [{ key: tls.crt, path: {{ .name }}/ca.pem }]
              - secret:
                  name: {{ .delegateSecret | quote }}
                  items:
                    - { key: tls.crt, path: {{ .name }}/ocsp.pem }
                    - { key: tls.key, path: {{ .name }}/ocsp.key }
              {{- end }}
---
apiVersion: v1
kind: Service
{{ include "recant.metadata" $part }}
spec:
  selector: {{- include "recant.selector" $part | nindent 4 }}
  ports:
    - { name: https, port: 8890, targetPort: https }
{{- end }}
