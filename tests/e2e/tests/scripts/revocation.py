"""Asks a certificate's own responder and CRL about it, and verifies both under ca.pem."""

import sys
from pathlib import Path
from urllib.request import urlopen

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

leaf, ca = (x509.load_pem_x509_certificate(Path(name).read_bytes()) for name in (sys.argv[1], "ca.pem"))
responder = leaf.extensions.get_extension_for_class(x509.AuthorityInformationAccess).value[0].access_location
request = ocsp.OCSPRequestBuilder().add_certificate(leaf, ca, hashes.SHA256()).build()
answer = ocsp.load_der_ocsp_response(urlopen(responder.value, request.public_bytes(Encoding.DER)).read())
signer = ca
for signer in answer.certificates:
    signer.verify_directly_issued_by(ca)
signer.public_key().verify(
    answer.signature, answer.tbs_response_bytes, ec.ECDSA(answer.signature_hash_algorithm)
)

point = leaf.extensions.get_extension_for_class(x509.CRLDistributionPoints).value[0].full_name[0]
crl = x509.load_der_x509_crl(urlopen(point.value).read())
assert crl.is_signature_valid(ca.public_key()) and answer.serial_number == leaf.serial_number
entry = crl.get_revoked_certificate_by_serial_number(leaf.serial_number)
print(f"{answer.certificate_status.name}, {'not listed' if entry is None else 'listed'}")
