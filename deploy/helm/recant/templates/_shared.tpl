{{/* Those that take a list take the chart's context, and then the name of a part. */}}

{{- define "recant.selector" -}}
app.kubernetes.io/name: recant
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "recant.metadata" -}}
metadata:
  name: {{ (first .).Release.Name }}-{{ last . }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels: {{- include "recant.selector" . | nindent 4 }}
{{- end }}

{{/* The restricted pod security standard, and no way to the Kubernetes API. */}}
{{- define "recant.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
{{- with (first .).Values.images.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
securityContext:
  runAsNonRoot: true
  {{- $user := ternary 999 65532 (eq (last .) "postgres") }}
  runAsUser: {{ $user }}
  runAsGroup: {{ $user }}
  fsGroup: {{ $user }}
  seccompProfile: { type: RuntimeDefault }
{{- end }}

{{- define "recant.container" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* The list's last item is the database role. */}}
{{- define "recant.env" -}}
- name: RECANT_DATABASE
  valueFrom: { secretKeyRef: { name: {{ (first .).Release.Name }}-db-{{ last . }}, key: url } }
- { name: RECANT_LOG_FORMAT, value: json }
{{- end }}

{{/* The argument is how long it may take to start, in seconds. */}}
{{- define "recant.probes" -}}
startupProbe:
  httpGet: { path: /healthz, port: admin }
  periodSeconds: 2
  failureThreshold: {{ div . 2 }}
readinessProbe:
  httpGet: { path: /readyz, port: admin }
  periodSeconds: 2
  timeoutSeconds: 2
livenessProbe:
  httpGet: { path: /healthz, port: admin }
  timeoutSeconds: 5
{{- end }}

{{- define "recant.spread" -}}
topologySpreadConstraints:
  {{- range list "topology.kubernetes.io/zone" "kubernetes.io/hostname" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels: {{- include "recant.selector" $ | nindent 8 }}
  {{- end }}
{{- end }}

{{/* A map as TOML lines. JSON's scalars and arrays are TOML's too. */}}
{{- define "recant.toml" -}}
{{- range $key, $value := . }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end }}
