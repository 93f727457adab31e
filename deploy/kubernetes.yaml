# Set the image, and ISCSI_SWITCH_ADVERTISE to the service's outside address.
# The console: kubectl port-forward iscsi-switch-0 8326, and open the link that
# kubectl exec iscsi-switch-0 -- iscsi-switch console prints.
apiVersion: v1
kind: Service
metadata:
  name: iscsi-switch
spec:
  type: LoadBalancer
  # Keeps the initiators' addresses, which routes match on.
  externalTrafficPolicy: Local
  selector: { app: iscsi-switch }
  ports:
    - { name: iscsi, port: 3260 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: iscsi-switch
spec:
  serviceName: iscsi-switch
  replicas: 1
  selector:
    matchLabels: { app: iscsi-switch }
  template:
    metadata:
      labels: { app: iscsi-switch }
    spec:
      # The variables that Kubernetes makes for a service of this name start like the switch's own.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        runAsUser: 3260
        fsGroup: 3260
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: iscsi-switch
          image: iscsi-switch:0.1.0
          env:
            - { name: ISCSI_SWITCH_DATA_DIR, value: /data/switch }
            - { name: ISCSI_SWITCH_ADVERTISE, value: 192.0.2.100 }
          ports:
            - { name: iscsi, containerPort: 3260 }
            - { name: console, containerPort: 8326 }
          # The pod gets initiators only while a next hop or a disk can serve, so not with an empty table.
          readinessProbe:
            httpGet: { path: /readyz, port: console }
            periodSeconds: 1
          resources:
            requests: { cpu: 500m, memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
