import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.rest.client.api.IGenericClient;
import org.hl7.fhir.r4.model.*;

/** Sends three simulated patients' fevers with HAPI's client, and deletes two of them. */
public class FhirSender {
    public static void main(String[] arguments) {
        IGenericClient client = FhirContext.forR4().newRestfulGenericClient(arguments[0]);
        Bundle fevers = new Bundle().setType(Bundle.BundleType.TRANSACTION);
        for (String id : new String[] {"kept", "deleted", "batched"}) {
            Observation fever = new Observation().setStatus(Observation.ObservationStatus.FINAL);
            fever.setId(id);
            fever.getCode().addCoding().setSystem("http://loinc.org").setCode("8310-5");
            fever.setSubject(new Reference("Patient/" + id));
            fever.setEffective(new DateTimeType("2021-01-04T08:00:00Z"));
            fever.setValue(new Quantity(39.9).setUnit("Cel"));
            fevers.addEntry().setResource(fever)
                .getRequest().setMethod(Bundle.HTTPVerb.PUT).setUrl("Observation/" + id);
        }
        print(client.transaction().withBundle(fevers).execute());

        client.delete().resourceById("Observation", "deleted").execute();

        Bundle deletions = new Bundle().setType(Bundle.BundleType.BATCH);
        deletions.addEntry()
            .getRequest().setMethod(Bundle.HTTPVerb.DELETE).setUrl("Observation/batched");
        print(client.transaction().withBundle(deletions).execute());
    }

    static void print(Bundle reply) {
        System.out.println(reply.getType().toCode() + " " + reply.getEntry().size());
    }
}
