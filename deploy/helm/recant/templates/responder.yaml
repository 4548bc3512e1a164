{{- $part := list . "responder" }}
{{- $values := .Values.responder }}
apiVersion: apps/v1
kind: Deployment
{{ include "recant.metadata" $part }}
spec:
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 25% }
  selector:
    matchLabels: {{- include "recant.selector" $part | nindent 6 }}
  template:
    metadata:
      labels: {{- include "recant.selector" $part | nindent 8 }}
    spec:
      {{- include "recant.pod" $part | nindent 6 }}
      {{- include "recant.spread" $part | nindent 6 }}
      terminationGracePeriodSeconds: {{ add $values.drainSeconds 15 }}
      containers:
        - name: responder
          image: {{ .Values.images.responder | quote }}
          command: [recant-responder]
          env:
            {{- include "recant.env" $part | nindent 12 }}
            - { name: RECANT_RESPONDER_LISTEN, value: "0.0.0.0:8888" }
            - { name: RECANT_RESPONDER_ADMIN_LISTEN, value: "0.0.0.0:9888" }
            - { name: RECANT_RESPONDER_DRAIN, value: {{ $values.drainSeconds }}s }
            - name: RECANT_RESPONDER_MEMORY_LIMIT
              valueFrom: { resourceFieldRef: { resource: limits.memory } }
            - name: RECANT_RESPONDER_THREADS
              valueFrom: { resourceFieldRef: { resource: limits.cpu } }
            {{- if .Values.signer.enabled }}
            - { name: RECANT_RESPONDER_SIGNER, value: "https://{{ .Release.Name }}-signer:8890" }
            - { name: RECANT_RESPONDER_SIGNER_CA, value: /signer/ca.crt }
            - name: RECANT_RESPONDER_SIGNER_TOKEN
              valueFrom: { secretKeyRef: { name: {{ .Values.signer.secret | quote }}, key: token } }
            {{- end }}
            {{- range $key, $value := $values.settings }}
            - { name: RECANT_RESPONDER_{{ upper $key }}, value: {{ toJson $value | trimAll "\"" | quote }} }
            {{- end }}
          ports:
            - { name: http, containerPort: 8888 }
            - { name: admin, containerPort: 9888 }
          resources: {{ toJson $values.resources }}
          {{- include "recant.probes" 60 | nindent 10 }}
          {{- include "recant.container" . | nindent 10 }}
          {{- if .Values.signer.enabled }}
          volumeMounts:
            - { name: signer, mountPath: /signer, readOnly: true }
      volumes:
        - name: signer
          projected:
            sources:
              - secret: { name: {{ .Values.signer.secret | quote }}, items: [{ key: ca.crt, path: ca.crt }] }
          {{- end }}
---
apiVersion: v1
kind: Service
{{ include "recant.metadata" $part }}
spec:
  type: {{ $values.serviceType }}
  selector: {{- include "recant.selector" $part | nindent 4 }}
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
{{ include "recant.metadata" $part }}
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ .Release.Name }}-responder }
  minReplicas: {{ $values.minReplicas }}
  maxReplicas: {{ $values.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: {{ $values.targetCpuPercent }} }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "recant.metadata" $part }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "recant.selector" $part | nindent 6 }}
{{- if .Values.ingress.host }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
{{ include "recant.metadata" $part }}
  {{- /* OCSP clients follow no redirect. With the path "/" and no rewrite, "//" is passed on as it came. */}}
  annotations: {{ merge (dict) .Values.ingress.annotations (dict "nginx.ingress.kubernetes.io/ssl-redirect" "false") | toJson }}
spec:
  ingressClassName: {{ .Values.ingress.className | quote }}
  rules:
    - host: {{ .Values.ingress.host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend: { service: { name: {{ .Release.Name }}-responder, port: { name: http } } }
{{- end }}
