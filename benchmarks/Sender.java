import ca.uhn.fhir.context.FhirContext;
import ca.uhn.hl7v2.DefaultHapiContext;
import ca.uhn.hl7v2.util.Terser;
import ca.uhn.hl7v2.util.idgenerator.InMemoryIDGenerator;
import java.nio.file.Files;
import java.nio.file.Path;
import org.hl7.fhir.r4.model.Bundle;

/** Sends a file's messages, one a line, with HAPI: hl7|fhir PORT FILE. Run by gateway.py. */
public class Sender {
    public static void main(String[] arguments) throws Exception {
        int port = Integer.parseInt(arguments[1]);
        String[] messages = Files.readString(Path.of(arguments[2])).split("\n");
        if (arguments[0].equals("hl7")) {
            var hapi = new DefaultHapiContext();
            hapi.getParserConfiguration().setIdGenerator(new InMemoryIDGenerator());
            var initiator = hapi.newClient("127.0.0.1", port, false).getInitiator();
            for (String message : messages) {
                var reply = initiator.sendAndReceive(hapi.getPipeParser().parse(message));
                if (!new Terser(reply).get("/MSA-1").equals("AA")) {
                    System.err.println(reply.encode());
                    System.exit(1);
                }
            }
        } else {
            var hapi = FhirContext.forR4();
            var client = hapi.newRestfulGenericClient("http://127.0.0.1:" + port + "/fhir");
            // One Observation at a time, as a rest-hook Subscription sends them.
            for (String message : messages) {
                for (var entry : hapi.newJsonParser().parseResource(Bundle.class, message).getEntry()) {
                    client.update().resource(entry.getResource()).encodedJson().execute();
                }
            }
        }
        System.exit(0);
    }
}
