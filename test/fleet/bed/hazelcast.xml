<!-- Multicast at its default address. Hazelcast neither calls home nor asks a cloud's metadata service. -->
<hazelcast xmlns="http://www.hazelcast.com/schema/config">
  <properties>
    <property name="hazelcast.phone.home.enabled">false</property>
  </properties>
  <network>
    <join>
      <auto-detection enabled="false"/>
      <multicast enabled="true"/>
    </join>
  </network>
</hazelcast>
