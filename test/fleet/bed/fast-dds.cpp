// A Fast DDS participant with the default transports and discovery. It publishes its name, and prints each name that it reads.
#include <chrono>
#include <cstring>
#include <iostream>
#include <thread>

#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>

using namespace eprosima::fastdds::dds;
using eprosima::fastrtps::rtps::SerializedPayload_t;

struct Name {
  char text[32];
};

/** A sample is the header of little-endian CDR, and then the characters. */
struct NameType : TopicDataType {
  static constexpr unsigned char HEADER[] = {0, 1, 0, 0};

  NameType() {
    setName("Name");
    m_typeSize = sizeof HEADER + sizeof(Name);
    m_isGetKeyDefined = false;
  }
  bool serialize(void* name, SerializedPayload_t* payload) override {
    std::memcpy(payload->data, HEADER, sizeof HEADER);
    std::memcpy(payload->data + sizeof HEADER, name, sizeof(Name));
    payload->length = m_typeSize;
    return true;
  }
  bool deserialize(SerializedPayload_t* payload, void* name) override {
    if (payload->length < m_typeSize) return false;
    std::memcpy(name, payload->data + sizeof HEADER, sizeof(Name));
    return true;
  }
  std::function<uint32_t()> getSerializedSizeProvider(void*) override {
    return [this] { return m_typeSize; };
  }
  void* createData() override { return new Name(); }
  void deleteData(void* name) override { delete static_cast<Name*>(name); }
  bool getKey(void*, eprosima::fastrtps::rtps::InstanceHandle_t*, bool) override { return false; }
};

int main(int, char** arguments) {
  auto* participant = DomainParticipantFactory::get_instance()->create_participant(0, PARTICIPANT_QOS_DEFAULT);
  TypeSupport(new NameType()).register_type(participant);
  auto* topic = participant->create_topic("names", "Name", TOPIC_QOS_DEFAULT);
  auto* writer = participant->create_publisher(PUBLISHER_QOS_DEFAULT)->create_datawriter(topic, DATAWRITER_QOS_DEFAULT);
  DataReaderQos keepingAll = DATAREADER_QOS_DEFAULT;
  keepingAll.history().kind = KEEP_ALL_HISTORY_QOS;
  auto* reader = participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT)->create_datareader(topic, keepingAll);
  Name own{}, heard{};
  std::strncpy(own.text, arguments[1], sizeof own.text - 1);
  SampleInfo info;
  for (int round = 0; round < 1200; round++) {
    writer->write(&own);
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    while (reader->take_next_sample(&heard, &info) == ReturnCode_t::RETCODE_OK)
      if (info.valid_data) std::cout << "read " << heard.text << std::endl;
  }
}
