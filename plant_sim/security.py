"""The server's optional encryption and sign-in."""

import hmac
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

APPLICATION_URI = "urn:dilutio:plant:server"


@dataclass(frozen=True)
class Security:
    """Who may connect: with a folder of `certificates` only encrypted clients, with `user` nobody else."""

    certificates: Path | None = None
    user: str | None = None
    password: str = ""

    async def apply_to(self, server: Server) -> None:
        """Sets the server's policies. Any client certificate is trusted."""
        await server.set_application_uri(APPLICATION_URI)
        server.set_identity_tokens([ua.UserNameIdentityToken if self.user else ua.AnonymousIdentityToken])
        server.iserver.set_user_manager(self)
        if self.certificates is None:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            return
        certificate, key = ensure_certificate(self.certificates, "plant", APPLICATION_URI)
        await server.load_certificate(certificate)
        await server.load_private_key(key)
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        """The user of a new session, or None to refuse it."""
        known = username == self.user and hmac.compare_digest(
            (password or "").encode(), self.password.encode()
        )
        return User(role=UserRole.User) if self.user is None or known else None


def ensure_certificate(folder: Path, name: str, uri: str) -> tuple[Path, Path]:
    """The paths of NAME.der and NAME.pem, made on first use and then kept, so that a peer can pin them."""
    certificate_path, key_path = folder / f"{name}.der", folder / f"{name}.pem"
    if not (certificate_path.exists() and key_path.exists()):
        key = cert_gen.generate_private_key()
        names = [x509.UniformResourceIdentifier(uri), x509.DNSName(socket.gethostname())]
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, uses, days=3650)
        folder.mkdir(parents=True, exist_ok=True)
        key_path.touch(mode=0o600)
        key_path.write_bytes(cert_gen.dump_private_key_as_pem(key))
        certificate_path.write_bytes(certificate.public_bytes(Encoding.DER))
    return certificate_path, key_path
