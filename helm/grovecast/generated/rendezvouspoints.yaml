# Written by "make generate" from crds/.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: rendezvouspoints.grovecast.io
spec:
  group: grovecast.io
  scope: Cluster
  names:
    kind: RendezvousPoint
    listKind: RendezvousPointList
    plural: rendezvouspoints
    singular: rendezvouspoint
    shortNames:
      - rvp
    categories:
      - grovecast
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Replicas
          jsonPath: .spec.replicas
          type: integer
        - name: Ready
          jsonPath: .status.conditions[?(@.type=="Ready")].status
          type: string
        - name: Groups
          jsonPath: .status.groups
          type: integer
        - name: Reason
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
          type: string
        - name: Age
          jsonPath: .metadata.creationTimestamp
          type: date
        - name: Message
          jsonPath: .status.conditions[?(@.type=="Ready")].message
          type: string
          priority: 1
      schema:
        openAPIV3Schema:
          type: object
          description: Chooses the nodes through which a group's members find each other, and holds address pools.
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              description: What is wanted.
              default: {}
              type: object
              properties:
                replicas:
                  default: 3
                  description: How many nodes serve. Any one of them is enough.
                  type: integer
                  minimum: 1
                  maximum: 7
                nodeSelector:
                  description: "Labels that those nodes must have. Omitted: any node."
                  type: object
                  additionalProperties:
                    type: string
                addressPools:
                  default:
                    - 239.192.0.0/16
                  description: The ranges from which groups without an address get one.
                  maxItems: 32
                  type: array
                  items:
                    type: string
                    maxLength: 64
                    x-kubernetes-validations:
                      - rule: self.matches(r'^2(2[4-9]|3[0-9])([.](25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){3}/([89]|[12][0-9]|3[0-2])$')
                        message: must be an IPv4 multicast range, such as 239.192.0.0/16
                      - rule: "!self.startsWith('224.')"
                        message: must not lie in 224.0.0.0/8, which holds well-known addresses
            status:
              description: What the operator has seen.
              default:
                observedGeneration: -1
              type: object
              properties:
                observedGeneration:
                  default: -1
                  description: The generation that this status describes; -1 until the operator has seen the object.
                  type: integer
                conditions:
                  description: "`Ready` is always present. `Reconciling`, `Stalled` and `Degraded` are present only while they hold."
                  type: array
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                    properties:
                      type:
                        type: string
                        description: What the condition is about.
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether it holds.
                      reason:
                        type: string
                        description: The cause, as one CamelCase word.
                      message:
                        type: string
                        description: The cause, and what to do about it.
                      observedGeneration:
                        description: The generation that the condition was derived from.
                        type: integer
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When `status` last changed.
                nodes:
                  description: The nodes that serve.
                  type: array
                  items:
                    type: string
                groups:
                  description: Groups that name this rendezvous point.
                  type: integer
