{{- /* Apart from the responder's own Service, so that a LoadBalancer never exposes the admin port. */}}
apiVersion: v1
kind: Service
{{ include "recant.metadata" (list . "metrics") }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "recant.selector" (list . "") | nindent 4 }}
  ports:
    - { name: admin, port: 9888, targetPort: admin }
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "recant.metadata" (list . "metrics") }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels: {{- include "recant.selector" (list . "metrics") | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/component]
  endpoints:
    - { port: admin, interval: 30s }
{{- end }}
