# A feed that stays in Europe, and goes around lossy paths there. The two data centres exchange it only by way of the cloud.
apiVersion: grovecast.io/v1alpha1
kind: OverlayFleet
metadata: { name: default }
spec:
  routingPolicies:
    - name: europe
      cliques:
        - name: eu
          nodes:
            matchExpressions:
              - { key: topology.kubernetes.io/region, operator: In, values: [eu-west-1, dc-paris, dc-milan] }
      deniedLinks:
        - between: { matchLabels: { topology.kubernetes.io/region: dc-paris } }
          and: { matchLabels: { topology.kubernetes.io/region: dc-milan } }
---
apiVersion: grovecast.io/v1alpha1
kind: MulticastGroup
metadata: { name: trades }
spec:
  address: 239.1.1.3
  routing: { metric: Loss, policy: europe }
