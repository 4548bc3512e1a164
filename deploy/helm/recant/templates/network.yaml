{{- $values := .Values.networkPolicy }}
{{- if $values.enabled }}
{{- $ours := dict "podSelector" (dict "matchLabels" (include "recant.selector" (list . "") | fromYaml)) }}
{{- $metrics := dict "from" $values.monitoring "ports" (list (dict "port" "admin")) }}
{{- $ingress := dict
  "responder" (list $metrics (dict "ports" (list (dict "port" "http"))))
  "api" (list $metrics (dict "from" $values.operators "ports" (list (dict "port" "https"))))
  "refresher" (list $metrics)
  "migrate" (list) }}
{{- if eq .Values.database.mode "trial" }}
{{- $_ := set $ingress "postgres" (list (dict "from" (list $ours) "ports" (list (dict "port" 5432)))) }}
{{- end }}
{{- $peer := dict }}
{{- range list "responder" "signer" }}
{{- $_ := set $peer . (list (dict "podSelector" (dict "matchLabels" (include "recant.selector" (list $ .) | fromYaml)))) }}
{{- end }}
{{- if .Values.signer.enabled }}
{{- $_ := set $ingress "signer" (list $metrics (dict "from" $peer.responder "ports" (list (dict "port" "https")))) }}
{{- end }}
{{- $database := ternary $values.databasePeers (list (dict "podSelector" dict)) (eq .Values.database.mode "external") }}
{{- range $name, $rules := $ingress }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "recant.metadata" (list $ $name) }}
spec:
  podSelector:
    matchLabels: {{- include "recant.selector" (list $ $name) | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress: {{ toJson $rules }}
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
    - ports: [{ port: {{ $values.databasePort }} }]
      to: {{ toJson $database }}
    {{- if and (eq $name "responder") $.Values.signer.enabled }}
    - { ports: [{ port: 8890 }], to: {{ toJson $peer.signer }} }
    {{- end }}
    {{- if eq $name "refresher" }}
    {{- range $values.refresherEgress }}
    - {{ toJson . }}
    {{- end }}
    {{- end }}
{{- end }}
{{- end }}
