# Written by "make generate" from crds/.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: layeringpolicies.grovecast.io
spec:
  group: grovecast.io
  scope: Namespaced
  names:
    kind: LayeringPolicy
    listKind: LayeringPolicyList
    plural: layeringpolicies
    singular: layeringpolicy
    shortNames:
      - lpol
    categories:
      - grovecast
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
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
          description: Divides a group's traffic into layers, each with its own rate limit.
          required:
            - spec
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              description: What is wanted.
              type: object
              required:
                - layers
              properties:
                layers:
                  minItems: 1
                  maxItems: 8
                  type: array
                  x-kubernetes-validations:
                    - rule: self.all(a, self.exists_one(b, a.name == b.name))
                      message: layer names must differ
                  description: Most important first. A packet belongs to the first layer that matches it, or else to the last.
                  items:
                    type: object
                    required:
                      - name
                    x-kubernetes-validations:
                      - rule: "!(has(self.ports) && has(self.dscp))"
                        message: a layer matches by ports or by dscp, not both
                    properties:
                      name:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                            message: must be lower-case letters, digits and "-", with a letter or digit at each end
                        description: Names the layer in status and events.
                      ports:
                        description: Matches UDP to these ports.
                        minItems: 1
                        maxItems: 256
                        type: array
                        items:
                          type: integer
                          minimum: 1
                          maximum: 65535
                      dscp:
                        description: Matches these DSCP values.
                        minItems: 1
                        maxItems: 64
                        type: array
                        items:
                          type: integer
                          minimum: 0
                          maximum: 63
                      maxRate:
                        description: The most that one node's pods may send, in bits of IP packets per second, such as `2M`.
                        type: string
                        maxLength: 24
                        x-kubernetes-validations:
                          - rule: self.matches(r'^([1-9][0-9]*|[0-9]+[.][0-9]*[1-9][0-9]*)(k|M|G)(bit|bit/s|bps)?$')
                            message: must be bits per second, such as 500k, 2M or 1.5G
                      guaranteed:
                        description: "It is never shed and goes first, and in a `Reliable` group it arrives complete. Omitted: true only for the first layer of such a group."
                        type: boolean
                      history:
                        description: How much each node keeps for repairs.
                        type: object
                        properties:
                          maxAge:
                            description: "From `100ms` to `20s`. Omitted: `10s` for a guaranteed layer of a `Reliable` group, and otherwise `1s`, but at least 5 s more than the group's `replay`."
                            type: string
                            maxLength: 8
                            x-kubernetes-validations:
                              - rule: self.matches(r'^([1-9][0-9]{2,3}ms|([1-9]|1[0-9]|20)s)$')
                                message: must be a time from 100ms to 20s, such as 500ms or 5s
                          maxBytes:
                            description: "On each node, split evenly among the nodes that send. Omitted: `64Mi`, or `8Mi`, likewise."
                            type: string
                            maxLength: 8
                            x-kubernetes-validations:
                              - rule: self.matches(r'^([1-9][0-9]{1,5}Ki|[1-9][0-9]{0,2}Mi)$')
                                message: must be a size from 10Ki to 999Mi, such as 512Ki or 64Mi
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
                groups:
                  description: Groups that name this policy.
                  type: integer
