/** Programs and protocols with a well-known or default multicast address, or broadcast port. A port tells apart those that share an address. */
const PROGRAMS: [program: string, groupName: string, addresses: string, port?: number][] = [
  ['mDNS', 'mdns', '224.0.0.251 ff02::fb'],
  ['LLMNR', 'llmnr', '224.0.0.252 ff02::1:3'],
  ['WS-Discovery', 'ws-discovery', '239.255.255.250 ff02::c', 3702],
  ['SSDP', 'ssdp', '239.255.255.250 ff02::c ff05::c', 1900],
  ['SSDP or WS-Discovery', 'ssdp', '239.255.255.250 ff02::c ff05::c'],
  ['SLP', 'slp', '239.255.255.253'],
  ['DDS or ROS 2', 'dds', '239.255.0.1'],
  ['Zenoh', 'zenoh', '224.0.0.224'],
  ['LCM', 'lcm', '239.255.76.67'],
  ['Hazelcast', 'hazelcast', '224.2.2.3'],
  ['JGroups', 'jgroups', '228.8.8.8 239.8.8.8 230.5.6.7'],
  ['JGroups diagnostics', 'jgroups-diagnostics', '224.0.75.75 ff0e::75:75'],
  ['WildFly', 'wildfly', '230.0.0.4'],
  ['Infinispan', 'infinispan', '228.6.7.8 239.6.7.8'],
  ['Tomcat', 'tomcat', '228.0.0.4'],
  ['Apache Ignite', 'ignite', '228.1.2.4'],
  ['ActiveMQ', 'activemq', '239.255.2.3'],
  ['ActiveMQ Artemis', 'artemis', '231.7.7.7'],
  ['Ganglia', 'ganglia', '239.2.11.71'],
  ['KNX', 'knx', '224.0.23.12'],
  ['CoAP', 'coap', '224.0.1.187 ff02::fd ff05::fd'],
  ['SAP', 'sap', '224.2.127.254'],
  ['NTP', 'ntp', '224.0.1.1', 123],
  ['PTP', 'ptp', '224.0.1.129 224.0.0.107'],
  ['VRRP', 'vrrp', '224.0.0.18 ff02::12'],
  ['OSPF', 'ospf', '224.0.0.5 224.0.0.6 ff02::5 ff02::6'],
  ['DHCPv6', 'dhcpv6', 'ff02::1:2'],
  ['EPICS', 'epics', '255.255.255.255', 5064],
  ['EPICS', 'epics', '255.255.255.255', 5065],
  ['EPICS pvAccess', 'epics', '255.255.255.255', 5076],
  ['BACnet', 'bacnet', '255.255.255.255', 47808],
  ['Wake-on-LAN', 'wake-on-lan', '255.255.255.255', 9],
  ['NetBIOS', 'netbios', '255.255.255.255', 137],
  ['Art-Net', 'art-net', '255.255.255.255', 6454],
];

export function programAt(address: string, ports: number[]): { program: string; groupName: string } | undefined {
  const [program, groupName] =
    PROGRAMS.find(
      ([, , addresses, port]) => addresses.split(' ').includes(address) && (port === undefined || ports.includes(port)),
    ) ?? [];
  return program && groupName ? { program, groupName } : undefined;
}
