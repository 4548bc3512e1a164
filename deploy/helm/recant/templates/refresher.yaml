{{- $part := list . "refresher" }}
{{- $values := .Values.refresher }}
apiVersion: v1
kind: ConfigMap
{{ include "recant.metadata" $part }}
data:
  recant.toml: | {{- include "recant.refresherConfig" . | nindent 4 }}
---
{{- $version := ternary "apps/v1" "batch/v1" (eq $values.kind "Deployment") }}
apiVersion: {{ $version }}
kind: {{ $values.kind }}
{{ include "recant.metadata" $part }}
spec:
{{- if eq $values.kind "Deployment" }}
  replicas: {{ $values.replicas }}
  selector:
    matchLabels: {{- include "recant.selector" $part | nindent 6 }}
  template: {{- include "recant.refresherPod" . | nindent 4 }}
{{- else }}
  schedule: {{ $values.schedule | quote }}
  # A long pass takes up new revocations itself.
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 120
  jobTemplate:
    spec:
      activeDeadlineSeconds: {{ int $values.deadlineSeconds }}
      ttlSecondsAfterFinished: 3600
      backoffLimit: 2
      # Bad configuration, and partly done: trying again would change nothing.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: { containerName: refresher, operator: In, values: [2, 3] }
      template: {{- include "recant.refresherPod" . | nindent 8 }}
{{- end }}
{{- if $values.verticalAutoscaler }}
---
apiVersion: autoscaling.k8s.io/v1
kind: VerticalPodAutoscaler
{{ include "recant.metadata" $part }}
spec:
  targetRef: { apiVersion: {{ $version }}, kind: {{ $values.kind }}, name: {{ .Release.Name }}-refresher }
  updatePolicy: { updateMode: Initial }
  resourcePolicy:
    containerPolicies:
      - { containerName: refresher, controlledValues: RequestsOnly }
{{- end }}
