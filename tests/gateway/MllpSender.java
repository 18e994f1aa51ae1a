import ca.uhn.hl7v2.DefaultHapiContext;
import ca.uhn.hl7v2.util.Terser;
import ca.uhn.hl7v2.util.idgenerator.InMemoryIDGenerator;
import java.nio.file.Files;
import java.nio.file.Path;

/** Sends a file's messages, one a line, with HAPI, and prints them as it encodes them: PORT FILE. */
public class MllpSender {
    public static void main(String[] arguments) throws Exception {
        var hapi = new DefaultHapiContext();
        hapi.getParserConfiguration().setIdGenerator(new InMemoryIDGenerator());
        int port = Integer.parseInt(arguments[0]);
        var initiator = hapi.newClient("127.0.0.1", port, false).getInitiator();
        int status = 0;
        try {
            for (String line : Files.readString(Path.of(arguments[1])).split("\n")) {
                var message = hapi.getPipeParser().parse(line);
                System.out.println(message.encode());
                var reply = initiator.sendAndReceive(message);
                if (!new Terser(reply).get("/MSA-1").equals("AA")) {
                    throw new IllegalStateException(reply.encode());
                }
            }
        } catch (Exception error) {
            error.printStackTrace();
            status = 1;
        }
        System.exit(status); // HAPI's threads would keep the process alive.
    }
}
