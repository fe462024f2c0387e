# Written by "make generate" from crds/.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: overlayfleets.grovecast.io
spec:
  group: grovecast.io
  scope: Cluster
  names:
    kind: OverlayFleet
    listKind: OverlayFleetList
    plural: overlayfleets
    singular: overlayfleet
    shortNames:
      - ofl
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
        - name: Nodes
          jsonPath: .status.nodes
          type: integer
        - name: Agents
          jsonPath: .status.readyNodes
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
          description: Settings for all agents. There is at most one, named default.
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
              x-kubernetes-validations:
                - rule: "!has(self.peers) || self.peers.all(p, has(self.peering) && p.name != self.peering.name)"
                  message: peers need peering.name, this cluster's own name, which must differ from theirs
                - rule: "!has(self.peering) || self.peering.port != self.port"
                  message: peering.port must differ from port
              properties:
                agent:
                  description: Changes to the agents' pod template, which comes from the Helm chart.
                  type: object
                  properties:
                    labels:
                      description: Added to the pods' labels.
                      type: object
                      additionalProperties:
                        type: string
                    annotations:
                      description: Added to the pods' annotations.
                      type: object
                      additionalProperties:
                        type: string
                    nodeSelector:
                      description: Added to the pods' node selector. Other nodes get no multicast.
                      type: object
                      additionalProperties:
                        type: string
                    tolerations:
                      description: Replaces the pods' tolerations.
                      maxItems: 64
                      type: array
                      items:
                        type: object
                        properties:
                          key:
                            description: "The taint's key. Omitted: any."
                            type: string
                          operator:
                            description: Whether the value must be equal.
                            type: string
                            enum:
                              - Exists
                              - Equal
                          value:
                            description: The taint's value.
                            type: string
                          effect:
                            description: "Omitted: any effect."
                            type: string
                            enum:
                              - NoSchedule
                              - PreferNoSchedule
                              - NoExecute
                          tolerationSeconds:
                            description: How long a `NoExecute` taint is tolerated.
                            type: integer
                    priorityClassName:
                      description: Replaces the pods' priority class.
                      type: string
                      maxLength: 253
                      x-kubernetes-validations:
                        - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                          message: must be lower-case letters, digits, "-" and ".", with a letter or digit at each end
                    resources:
                      description: Replaces the resources of the agent's containers.
                      type: object
                      properties:
                        requests:
                          description: What the agent reserves.
                          type: object
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                            pattern: ^[0-9]+([.][0-9]+)?(m|k|[MGT]|[KMGT]i)?$
                        limits:
                          description: The most that the agent may use.
                          type: object
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                            pattern: ^[0-9]+([.][0-9]+)?(m|k|[MGT]|[KMGT]i)?$
                topology:
                  description: Where nodes are. One copy of a stream enters each region and each zone.
                  default: {}
                  type: object
                  properties:
                    regionLabel:
                      default: topology.kubernetes.io/region
                      description: The label with a node's region.
                      type: string
                      maxLength: 317
                      x-kubernetes-validations:
                        - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                          message: must be a label key, such as app or example.com/tier
                    zoneLabel:
                      default: topology.kubernetes.io/zone
                      description: The label with a node's zone.
                      type: string
                      maxLength: 317
                      x-kubernetes-validations:
                        - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                          message: must be a label key, such as app or example.com/tier
                gateways:
                  description: The nodes through which the members of a region or zone find each other, and reach those outside.
                  type: object
                  properties:
                    reserve:
                      default: Regions
                      description: The boundaries that data crosses only from gateway to gateway. `Zones` includes regions.
                      type: string
                      enum:
                        - Regions
                        - Zones
                        - None
                    replicas:
                      default: 3
                      description: How many nodes of each region and zone serve.
                      type: integer
                      minimum: 1
                      maximum: 7
                    nodeSelector:
                      description: Labels that those nodes should have. A region or zone without any such node uses its others.
                      type: object
                      additionalProperties:
                        type: string
                    maxCopies:
                      default: 4
                      description: "The most copies of a group's frame that a gateway makes for its members. 0: none."
                      type: integer
                      minimum: 0
                      maximum: 64
                relays:
                  description: The nodes that pass data on for others.
                  type: object
                  properties:
                    nodes:
                      description: "Selects them by label. Others relay only where none of these can. Omitted: all."
                      type: object
                      properties:
                        matchLabels:
                          description: Labels that must all be present with these values.
                          type: object
                          additionalProperties:
                            type: string
                        matchExpressions:
                          description: Requirements that must all hold.
                          maxItems: 16
                          type: array
                          items:
                            type: object
                            required:
                              - key
                              - operator
                            x-kubernetes-validations:
                              - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                                message: In and NotIn need values; Exists and DoesNotExist take none
                            properties:
                              key:
                                type: string
                                maxLength: 317
                                x-kubernetes-validations:
                                  - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                                    message: must be a label key, such as app or example.com/tier
                                description: The label to look at.
                              operator:
                                type: string
                                enum:
                                  - In
                                  - NotIn
                                  - Exists
                                  - DoesNotExist
                                description: How the label relates to `values`.
                              values:
                                description: The values for `In` and `NotIn`.
                                maxItems: 256
                                type: array
                                items:
                                  type: string
                                  maxLength: 63
                    removalTaints:
                      description: The keys of taints that say, beside the well-known ones, that a node is about to be removed.
                      maxItems: 32
                      type: array
                      items:
                        type: string
                        maxLength: 317
                        x-kubernetes-validations:
                          - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                            message: must be a label key, such as app or example.com/tier
                routingPolicies:
                  description: Limits on where data may go, which groups choose by name.
                  maxItems: 16
                  type: array
                  x-kubernetes-validations:
                    - rule: self.all(a, self.exists_one(b, a.name == b.name))
                      message: policy names must differ
                  items:
                    type: object
                    required:
                      - name
                    x-kubernetes-validations:
                      - rule: has(self.cliques) || has(self.deniedLinks)
                        message: a routing policy needs cliques, deniedLinks or both
                    properties:
                      name:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                            message: must be lower-case letters, digits and "-", with a letter or digit at each end
                        description: What groups name in `spec.routing.policy`.
                      cliques:
                        description: Data stays within the clique in which it was sent. A node in none exchanges none with other nodes.
                        minItems: 1
                        maxItems: 16
                        type: array
                        x-kubernetes-validations:
                          - rule: self.all(a, self.exists_one(b, a.name == b.name))
                            message: clique names must differ
                        items:
                          type: object
                          required:
                            - name
                            - nodes
                          properties:
                            name:
                              type: string
                              maxLength: 63
                              x-kubernetes-validations:
                                - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                                  message: must be lower-case letters, digits and "-", with a letter or digit at each end
                              description: Names the clique in status. Renaming it changes its keys.
                            nodes:
                              type: object
                              description: Selects its nodes by label. A node belongs to the first clique that selects it.
                              properties:
                                matchLabels:
                                  description: Labels that must all be present with these values.
                                  type: object
                                  additionalProperties:
                                    type: string
                                matchExpressions:
                                  description: Requirements that must all hold.
                                  maxItems: 8
                                  type: array
                                  items:
                                    type: object
                                    required:
                                      - key
                                      - operator
                                    x-kubernetes-validations:
                                      - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                                        message: In and NotIn need values; Exists and DoesNotExist take none
                                    properties:
                                      key:
                                        type: string
                                        maxLength: 317
                                        x-kubernetes-validations:
                                          - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                                            message: must be a label key, such as app or example.com/tier
                                        description: The label to look at.
                                      operator:
                                        type: string
                                        enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                        description: How the label relates to `values`.
                                      values:
                                        description: The values for `In` and `NotIn`.
                                        maxItems: 256
                                        type: array
                                        items:
                                          type: string
                                          maxLength: 63
                      deniedLinks:
                        description: Data does not pass directly between these nodes, in either direction. It may go by way of others.
                        minItems: 1
                        maxItems: 16
                        type: array
                        items:
                          type: object
                          required:
                            - between
                            - and
                          properties:
                            between:
                              type: object
                              description: Selects the nodes at one end.
                              properties:
                                matchLabels:
                                  description: Labels that must all be present with these values.
                                  type: object
                                  additionalProperties:
                                    type: string
                                matchExpressions:
                                  description: Requirements that must all hold.
                                  maxItems: 8
                                  type: array
                                  items:
                                    type: object
                                    required:
                                      - key
                                      - operator
                                    x-kubernetes-validations:
                                      - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                                        message: In and NotIn need values; Exists and DoesNotExist take none
                                    properties:
                                      key:
                                        type: string
                                        maxLength: 317
                                        x-kubernetes-validations:
                                          - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                                            message: must be a label key, such as app or example.com/tier
                                        description: The label to look at.
                                      operator:
                                        type: string
                                        enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                        description: How the label relates to `values`.
                                      values:
                                        description: The values for `In` and `NotIn`.
                                        maxItems: 256
                                        type: array
                                        items:
                                          type: string
                                          maxLength: 63
                            and:
                              type: object
                              description: Selects the nodes at the other end.
                              properties:
                                matchLabels:
                                  description: Labels that must all be present with these values.
                                  type: object
                                  additionalProperties:
                                    type: string
                                matchExpressions:
                                  description: Requirements that must all hold.
                                  maxItems: 8
                                  type: array
                                  items:
                                    type: object
                                    required:
                                      - key
                                      - operator
                                    x-kubernetes-validations:
                                      - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                                        message: In and NotIn need values; Exists and DoesNotExist take none
                                    properties:
                                      key:
                                        type: string
                                        maxLength: 317
                                        x-kubernetes-validations:
                                          - rule: self.matches(r'^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$')
                                            message: must be a label key, such as app or example.com/tier
                                        description: The label to look at.
                                      operator:
                                        type: string
                                        enum:
                                          - In
                                          - NotIn
                                          - Exists
                                          - DoesNotExist
                                        description: How the label relates to `values`.
                                      values:
                                        description: The values for `In` and `NotIn`.
                                        maxItems: 256
                                        type: array
                                        items:
                                          type: string
                                          maxLength: 63
                externalNetworks:
                  description: The LANs to which groups may be joined.
                  maxItems: 16
                  type: array
                  x-kubernetes-validations:
                    - rule: self.all(a, self.exists_one(b, a.name == b.name))
                      message: names must differ
                  items:
                    type: object
                    required:
                      - name
                      - nodeSelector
                      - interface
                      - namespaces
                    x-kubernetes-validations:
                      - rule: "!has(self.sourceAddress) || !has(self.rewriteSource) || self.rewriteSource"
                        message: sourceAddress is the rewritten source, so rewriteSource must not be false
                    properties:
                      name:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                            message: must be lower-case letters, digits and "-", with a letter or digit at each end
                        description: What groups name in `spec.external.network`.
                      nodeSelector:
                        type: object
                        description: The labels of the nodes that are attached to it. The first 4 by name serve, one at a time.
                        additionalProperties:
                          type: string
                      interface:
                        type: string
                        maxLength: 15
                        x-kubernetes-validations:
                          - rule: "self.matches(r'^[^/: ]+$')"
                            message: must be the name of a network interface, such as eth1
                        description: The Ethernet interface that leads to it on those nodes.
                      namespaces:
                        maxItems: 256
                        type: array
                        description: The namespaces whose groups may use it.
                        items:
                          type: string
                          minLength: 1
                          maxLength: 63
                      rewriteSource:
                        description: "Whether UDP leaves with the interface's address in place of the pod's, and unicast replies are passed back to the pod. Omitted: only with `sourceAddress`."
                        type: boolean
                      sourceAddress:
                        description: An unused address of that LAN, which the active gateway holds and sends from in place of the interface's, so that the source stays the same through a failover.
                        type: string
                        maxLength: 39
                        x-kubernetes-validations:
                          - rule: self.matches(r'^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])([.](25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){3}|([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){7}|([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){0,6})?::([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){0,6})?))$')
                            message: must be an IP address without a prefix length, such as 192.168.1.250 or fd00::fa
                          - rule: "!self.matches(r'^([^:]*:){8}')"
                            message: must have no more than eight groups of digits, or seven beside "::"
                          - rule: "!self.matches(r'^((2(2[4-9]|3[0-9])[.]|[fF]{2}[0-9a-fA-F]{2}:)|(0|127|2[45][0-9])[.]|[0:]*:0*1?$)')"
                            message: must be an address that a host on a LAN can have, and not a multicast, loopback or reserved one
                      foreignAddresses:
                        description: "The CIDRs within which the `sources.foreignAddresses` of a group that sends to it must lie. Omitted: none."
                        maxItems: 32
                        type: array
                        items:
                          type: string
                          maxLength: 43
                          x-kubernetes-validations:
                            - rule: self.matches(r'^((25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])([.](25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){3}/([12]?[0-9]|3[0-2])|([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){7}|([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){0,6})?::([0-9a-fA-F]{1,4}(:[0-9a-fA-F]{1,4}){0,6})?)/([1-9]?[0-9]|1[01][0-9]|12[0-8]))$')
                              message: must be a CIDR, such as 198.51.100.0/24, 198.51.100.7/32 or 2001:db8::/64
                            - rule: "!self.matches(r'^([^:]*:){8}')"
                              message: must have no more than eight groups of digits, or seven beside "::"
                            - rule: "!self.matches(r'^(2(2[4-9]|3[0-9])[.]|[fF]{2}[0-9a-fA-F]{2}:)')"
                              message: must hold the senders' addresses, and not a multicast address
                peering:
                  description: How this cluster meets others.
                  type: object
                  required:
                    - name
                  properties:
                    name:
                      type: string
                      maxLength: 63
                      x-kubernetes-validations:
                        - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                          message: must be lower-case letters, digits and "-", with a letter or digit at each end
                      description: What its peers call this cluster.
                    nodeSelector:
                      description: "The labels of the nodes that may meet peers. The first 3 by name do. Omitted: any node."
                      type: object
                      additionalProperties:
                        type: string
                    port:
                      default: 7475
                      description: The UDP and TCP port on which they listen.
                      type: integer
                      minimum: 1024
                      maximum: 65535
                    mtu:
                      description: "The least MTU on the way to any peer and between its nodes. Omitted: that between this cluster's, up to 1460."
                      type: integer
                      minimum: 576
                      maximum: 9216
                    sharedRange:
                      default: 239.193.0.0/16
                      description: The range in which this cluster and its peers claim pools for exported groups.
                      type: string
                      maxLength: 64
                      x-kubernetes-validations:
                        - rule: self.matches(r'^2(2[4-9]|3[0-9])([.](25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])){3}/([89]|[12][0-9]|3[0-2])$')
                          message: must be an IPv4 multicast range, such as 239.192.0.0/16
                        - rule: "!self.startsWith('224.')"
                          message: must not lie in 224.0.0.0/8, which holds well-known addresses
                    claimSeconds:
                      default: 10
                      description: How long a claim waits for a collision before it is used.
                      type: integer
                      minimum: 1
                      maximum: 3600
                peers:
                  description: The clusters to which groups may be exported, and from which they may be imported.
                  maxItems: 16
                  type: array
                  x-kubernetes-validations:
                    - rule: self.all(a, self.exists_one(b, a.name == b.name))
                      message: names must differ
                  items:
                    type: object
                    required:
                      - name
                    properties:
                      name:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                            message: must be lower-case letters, digits and "-", with a letter or digit at each end
                        description: That cluster's `peering.name`.
                      secret:
                        description: "The Secret with the key, in the operator's namespace. Omitted: `grovecast-peer-` and the name."
                        type: string
                        maxLength: 253
                        x-kubernetes-validations:
                          - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$')
                            message: must be lower-case letters, digits, "-" and ".", with a letter or digit at each end
                      endpoints:
                        description: "Where its gateways are, as `HOST` or `HOST:PORT` (default 7475). Omitted: it must call."
                        maxItems: 8
                        type: array
                        items:
                          type: string
                          maxLength: 260
                          x-kubernetes-validations:
                            - rule: self.matches(r'^([a-zA-Z0-9]([-a-zA-Z0-9.]*[a-zA-Z0-9.])?|\[[0-9a-fA-F]*:[0-9a-fA-F:.]+\])(:([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?$')
                              message: must be a host with or without a port, such as gw.example.com, 203.0.113.7:7475 or [2001:db8::7]
                            - rule: "!self.matches(r'^(0[.]0[.]0[.]0|\\[::\\])(:.*)?$')"
                              message: must be an address that the other cluster can be reached at
                      namespaces:
                        description: "This cluster's namespaces that may export to it and import from it. Omitted: all."
                        maxItems: 256
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 63
                      via:
                        description: "The peers through which it may be reached while no direct way works. Omitted: none."
                        maxItems: 4
                        type: array
                        items:
                          type: string
                          maxLength: 63
                          x-kubernetes-validations:
                            - rule: self.matches(r'^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                              message: must be lower-case letters, digits and "-", with a letter or digit at each end
                      transit:
                        description: "Whether this cluster relays between it and the other peers that have this. Omitted: false."
                        type: boolean
                limits:
                  description: What one tenant may take.
                  type: object
                  properties:
                    namespaceGroups:
                      default: 2000
                      description: The groups of one namespace, with its imports.
                      type: integer
                      minimum: 1
                      maximum: 100000000
                    namespaceRanges:
                      default: 256
                      description: Its own groups whose address is a range.
                      type: integer
                      minimum: 1
                      maximum: 100000000
                    namespaceLayers:
                      default: 4096
                      description: The layers of its own groups together.
                      type: integer
                      minimum: 1
                      maximum: 100000000
                    podPacketsPerSecond:
                      default: 1000000
                      description: What one pod may send to all its groups together.
                      type: integer
                      minimum: 1
                      maximum: 100000000
                keys:
                  description: The keys under which agents talk to each other.
                  type: object
                  properties:
                    rotateSeconds:
                      default: 86400
                      description: How long they are used. They are also replaced when a node is removed.
                      type: integer
                      minimum: 5
                      maximum: 31536000
                hostNetworkNamespaces:
                  description: The namespaces whose hostNetwork pods may take part. All programs on such a pod's node then can.
                  maxItems: 256
                  type: array
                  items:
                    type: string
                    minLength: 1
                    maxLength: 63
                unencryptedNamespaces:
                  description: "The namespaces whose groups may have `encryption: None`. Whoever can listen between nodes can read those, and send to them."
                  maxItems: 256
                  type: array
                  items:
                    type: string
                    minLength: 1
                    maxLength: 63
                port:
                  default: 7471
                  description: The UDP port on which agents reach each other.
                  type: integer
                  minimum: 1024
                  maximum: 65535
                mtu:
                  description: "The MTU between nodes. Omitted: that of each node's interface, up to 1500."
                  type: integer
                  minimum: 576
                  maximum: 9216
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
                  description: Nodes that should run an agent.
                  type: integer
                readyNodes:
                  description: Nodes whose agent is reporting.
                  type: integer
                peers:
                  description: The link to each peer.
                  type: array
                  items:
                    type: object
                    required:
                      - name
                      - state
                      - exports
                      - imports
                    properties:
                      name:
                        type: string
                        description: The peer's name.
                      state:
                        type: string
                        description: "`Up`, `Relayed` or `Down`."
                      way:
                        description: "`UDP`, `TCP`, or `via` and the peer that relays."
                        type: string
                      roundTripMs:
                        description: Between the two gateways, restated when it has moved by 15%.
                        type: number
                      gateway:
                        description: The node of this cluster that carries the data.
                        type: string
                      exports:
                        type: integer
                        description: Groups that are exported to it.
                      imports:
                        type: integer
                        description: Groups that are imported from it.
                      message:
                        description: What is wrong.
                        type: string
                pools:
                  description: What this cluster has claimed of `peering.sharedRange`.
                  type: array
                  items:
                    type: object
                    required:
                      - prefix
                      - state
                    properties:
                      prefix:
                        type: string
                        description: The addresses.
                      state:
                        type: string
                        description: "`Claimed` while it waits for a collision, and then `Held`."
          x-kubernetes-validations:
            - rule: self.metadata.name == 'default'
              message: "must be named default: a cluster has one"
