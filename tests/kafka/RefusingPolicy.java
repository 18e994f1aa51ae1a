import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses topic settings as hosted brokers do. Words in the topic's name choose which ones. */
public class RefusingPolicy implements CreateTopicPolicy {
    @Override
    public void validate(RequestMetadata request) {
        String topic = request.topic();
        if (topic.contains("closed")) {
            throw new PolicyViolationException("no more topics");
        }
        for (String setting : request.configs().keySet()) {
            boolean isFixed = setting.equals("segment.bytes") || setting.equals("min.insync.replicas");
            if (topic.contains("strict") || (topic.contains("serverless") && isFixed)) {
                throw new PolicyViolationException("that configuration is not allowed");
            }
        }
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
