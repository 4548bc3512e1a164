"""Makes an ML-DSA CA, or checks what it has signed: ml_dsa.py make SET | check URL"""

import sys
from datetime import datetime
from pathlib import Path
from urllib.request import urlopen

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import mldsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from cryptography.x509 import ocsp


def digest(data):
    hasher = hashes.Hash(hashes.SHA256())
    hasher.update(data)
    return hasher.finalize()


if sys.argv[1] == "make":
    key = getattr(mldsa, f"MLDSA{sys.argv[2]}PrivateKey").generate()
    name = x509.Name.from_rfc4514_string("CN=ca")
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, datetime(2020, 1, 1), datetime(2099, 1, 1)
    )
    ca = builder.add_extension(x509.BasicConstraints(True, None), True).sign(key, None)
    Path("ca.pem").write_bytes(ca.public_bytes(Encoding.PEM))
    Path("ca-key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
else:
    signer = ca = x509.load_pem_x509_certificate(Path("ca.pem").read_bytes())
    crl = x509.load_der_x509_crl(Path("ca.crl").read_bytes())
    ca.public_key().verify(crl.signature, crl.tbs_certlist_bytes)
    bits = ca.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)
    request = ocsp.OCSPRequestBuilder().add_certificate_by_hash(
        digest(ca.subject.public_bytes()), digest(bits), 1, hashes.SHA256()
    )
    answer = ocsp.load_der_ocsp_response(
        urlopen(sys.argv[2], request.build().public_bytes(Encoding.DER)).read()
    )
    for signer in answer.certificates:
        ca.public_key().verify(signer.signature, signer.tbs_certificate_bytes)
    signer.public_key().verify(answer.signature, answer.tbs_response_bytes)
    print(answer.certificate_status.name, "by", "the CA" if signer is ca else "a delegate")
