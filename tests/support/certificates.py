"""Self-signed certificates for 127.0.0.1."""

import datetime
import ipaddress
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa


def write_identity(folder, name, uri=None):
    """Returns the paths of the certificate and of its key."""
    key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    names += [x509.UniformResourceIdentifier(uri)] if uri else []
    day = datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(names), False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    cert_file, key_file = folder / f"{name}-cert.pem", folder / f"{name}-key.pem"
    cert_file.write_bytes(certificate.public_bytes(pem))
    key_file.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return cert_file, key_file


def write_home_made_authority(folder):
    """An authority without a key usage, as mosquitto-tls(7) makes it, and a server's certificate and key."""
    authority_key, key = (rsa.generate_private_key(65537, 2048) for _ in range(2))
    authority, server = (x509.Name.from_rfc4514_string(f"CN={name}") for name in ("authority", "server"))
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    files = [folder / name for name in ("ca.pem", "server.pem", "server-key.pem")]
    for file, subject, its_key, extension in [
        (files[0], authority, authority_key, x509.BasicConstraints(True, None)),
        (files[1], server, key, address),
    ]:
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(
            authority, subject, its_key.public_key(), serial, now - day, now + day
        )
        builder = builder.add_extension(extension, subject is authority)
        file.write_bytes(builder.sign(authority_key, hashes.SHA256()).public_bytes(pem))
    files[2].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return files


def be_as_strict_as_python_3_13(monkeypatch):
    create = ssl.create_default_context

    def strict(*arguments, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
