import java.io.FileInputStream;
import java.security.cert.*;
import java.util.*;

/** Validates a certificate under ca.pem, by "ocsp" or by "crl" and with no fallback. */
public class Revocation {
    static X509Certificate read(String path) throws Exception {
        try (var file = new FileInputStream(path)) {
            return (X509Certificate) CertificateFactory.getInstance("X.509").generateCertificate(file);
        }
    }

    public static void main(String[] args) throws Exception {
        var validator = CertPathValidator.getInstance("PKIX");
        var checker = (PKIXRevocationChecker) validator.getRevocationChecker();
        var options = EnumSet.of(PKIXRevocationChecker.Option.NO_FALLBACK);
        if (args[1].equals("crl")) {
            options.add(PKIXRevocationChecker.Option.PREFER_CRLS);
        }
        checker.setOptions(options);
        var parameters = new PKIXParameters(Set.of(new TrustAnchor(read("ca.pem"), null)));
        parameters.addCertPathChecker(checker);
        try {
            validator.validate(CertificateFactory.getInstance("X.509").generateCertPath(List.of(read(args[0]))), parameters);
            System.out.println("accepted");
        } catch (CertPathValidatorException refusal) {
            System.out.println(refusal.getReason() + ": " + refusal.getMessage());
        }
    }
}
