import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.parser.IParser;
import ca.uhn.fhir.parser.StrictErrorHandler;
import java.nio.file.Files;
import java.nio.file.Path;
import org.hl7.fhir.r4.model.RiskAssessment;

/** Parses each line of a file with HAPI, strictly, and prints its id and status. */
public class AssessmentReader {
    public static void main(String[] arguments) throws Exception {
        IParser parser = FhirContext.forR4().newJsonParser();
        parser.setParserErrorHandler(new StrictErrorHandler());
        for (String line : Files.readAllLines(Path.of(arguments[0]))) {
            RiskAssessment read = parser.parseResource(RiskAssessment.class, line);
            System.out.println(read.getIdElement().getIdPart() + " " + read.getStatus().toCode());
        }
    }
}
