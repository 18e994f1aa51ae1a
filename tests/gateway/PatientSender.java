import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.rest.client.api.IGenericClient;
import org.hl7.fhir.r4.model.*;

/** Sends simulated Patients with HAPI's client: one who died, and one with a duplicate. */
public class PatientSender {
    public static void main(String[] arguments) {
        IGenericClient client = FhirContext.forR4().newRestfulGenericClient(arguments[0]);
        Patient died = named("fhir-died").setDeceased(new DateTimeType("2021-01-04T08:00:00Z"));
        client.update().resource(died).execute();

        Patient duplicate = new Patient().setActive(false);
        duplicate.setId("fhir-duplicate");
        duplicate.addLink()
            .setType(Patient.LinkType.REPLACEDBY).setOther(new Reference("Patient/fhir-kept"));
        Bundle merge = new Bundle().setType(Bundle.BundleType.TRANSACTION);
        for (Patient patient : new Patient[] {named("fhir-kept"), duplicate}) {
            merge.addEntry().setResource(patient)
                .getRequest().setMethod(Bundle.HTTPVerb.PUT).setUrl("Patient/" + patient.getId());
        }
        client.transaction().withBundle(merge).execute();
    }

    static Patient named(String id) {
        Patient patient = new Patient().setBirthDateElement(new DateType("1950-03-14"));
        patient.setId(id);
        patient.addName().setFamily("Tester").addGiven("Ada");
        return patient;
    }
}
