{{- /* Not a hook: one before the install would wait for a database that is not made yet, and one after
it would wait, under --wait, for pods that wait for it. */}}
apiVersion: batch/v1
kind: Job
{{ include "recant.metadata" (list . (printf "migrate-%d" .Release.Revision)) }}
spec:
  backoffLimit: 10
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels: {{- include "recant.selector" (list . "migrate") | nindent 8 }}
    spec:
      {{- include "recant.pod" (list . "migrate") | nindent 6 }}
      restartPolicy: Never
      initContainers:
        - name: migrate
          image: {{ .Values.images.recant | quote }}
          command: [recant, migrate, --wait-for-database=10m]
          env: {{- include "recant.env" (list . "owner") | nindent 12 }}
          resources: &small { requests: { cpu: 50m, memory: 64Mi }, limits: { memory: 256Mi } }
          {{- include "recant.container" . | nindent 10 }}
      containers:
        - name: roles
          image: {{ .Values.images.recant | quote }}
          {{- $roles := ternary (list "responder" "refresher" "api") (list) (eq .Values.database.mode "trial") }}
          command: [recant, roles{{ range $roles }}, "--{{ . }}-password=env:{{ upper . }}"{{ end }}]
          env:
            {{- include "recant.env" (list . "owner") | nindent 12 }}
            {{- range $roles }}
            - name: {{ upper . }}
              valueFrom: { secretKeyRef: { name: {{ $.Release.Name }}-db-{{ . }}, key: password } }
            {{- end }}
          resources: *small
          {{- include "recant.container" . | nindent 10 }}
