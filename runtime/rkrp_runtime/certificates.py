"""Refusing certificates that OpenSSL loads and gRPC's BoringSSL cannot use.

gRPC would fail every handshake, and give no cause. The tables hold what real handshakes show. The standard
library does not tell a certificate's algorithms, so they are read from its DER (RFC 5280, section 4.1).
"""

import base64
import re
from dataclasses import dataclass
from pathlib import Path

_OWN_KEYS = ("RSA", "P-256", "P-384")
"""The types of key with which gRPC can prove a process's own identity."""
_AUTHORITY_KEYS = (*_OWN_KEYS, "P-224", "P-521", "Ed25519")
"""The types of key that gRPC accepts in a certificate authority."""

# Object identifiers, as the hexadecimal of their DER.
_ELLIPTIC, _PSS, _ED448 = "2a8648ce3d0201", "2a864886f70d01010a", "2b6571"
_KEYS = {
    "2a864886f70d010101": "RSA",
    _PSS: "RSA-PSS",
    "2a8648ce380401": "DSA",
    "2b6570": "Ed25519",
    _ED448: "Ed448",
}
_CURVES = {
    "2b81040021": "P-224",
    "2a8648ce3d030107": "P-256",
    "2b81040022": "P-384",
    "2b81040023": "P-521",
    "2b8104000a": "secp256k1",
    "2b2403030208010107": "brainpoolP256r1",
    "2b240303020801010b": "brainpoolP384r1",
    "2b240303020801010d": "brainpoolP512r1",
}
_BAD_SIGNATURES = {_ED448: "Ed448"} | {f"6086480165030403{last:02x}": "SHA-3" for last in range(5, 17)}
_PSS_SALT_BYTES = {"608648016503040201": 32, "608648016503040202": 48, "608648016503040203": 64}
"""The only salt length that gRPC accepts in an RSA-PSS signature, for SHA-256, SHA-384 and SHA-512."""

_IDENTIFIER_TAG, _VERSION_TAG, _PSS_HASH_TAG, _PSS_SALT_TAG = 0x06, 0xA0, 0xA0, 0xA2
_PEM = re.compile(rb"^-----BEGIN (?:X509 |TRUSTED )?CERTIFICATE-----(.*?)-----END", re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class _Certificate:
    """The algorithms of one certificate.

    Attributes:
        key: The name of its key's type.
        bad_signature: The name of its signature's algorithm if gRPC cannot verify that, and otherwise None.
    """

    key: str
    bad_signature: str | None


def check_chain(path: Path) -> None:
    """Raise ValueError unless gRPC can prove an identity with this PEM chain, which OpenSSL has loaded."""
    for position, certificate in enumerate(_read(path)):
        which = "an authority in its chain" if position else "it"
        if certificate.key not in (_AUTHORITY_KEYS if position else _OWN_KEYS):
            raise _refusal(path, f"{which} has a key of type {certificate.key}")
        if certificate.bad_signature:
            raise ValueError(
                f"gRPC's TLS cannot use the certificate {path}: {which} is signed with "
                f"{certificate.bad_signature}. Have it signed with RSA or ECDSA, and SHA-256"
            )


def check_authorities(path: Path) -> None:
    """Raise ValueError if gRPC can trust nothing in this PEM bundle, which OpenSSL has loaded."""
    keys = {certificate.key for certificate in _read(path)}
    if keys.isdisjoint(_AUTHORITY_KEYS):
        raise _refusal(path, f"the authority has a key of type {' or '.join(sorted(keys))}")


def _refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"gRPC's TLS cannot use the certificate {path}: {cause}. "
        "Make one with an RSA key, or an ECDSA key on the named curve P-256 or P-384"
    )


def _read(path: Path) -> list[_Certificate]:
    blocks = _PEM.findall(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    if not blocks:
        raise ValueError(f"{path} holds no PEM certificate")
    try:
        return [_parse(base64.b64decode(block)) for block in blocks]
    except (ValueError, IndexError):
        raise ValueError(f"{path} holds a certificate that is not valid DER") from None


def _parse(der: bytes) -> _Certificate:
    fields = [content for tag, content in _elements(_first(_first(der))) if tag != _VERSION_TAG]
    _serial, signature, issuer, _validity, subject, public_key, *_ = fields
    # Nobody checks the signature of a certificate that vouches for itself.
    return _Certificate(_key(_first(public_key)), None if issuer == subject else _bad_signature(signature))


def _key(algorithm: bytes) -> str:
    """Return the name of the key type in a DER AlgorithmIdentifier. An ECDSA key is named by its curve."""
    if (identifier := _first(algorithm).hex()) != _ELLIPTIC:
        return _KEYS.get(identifier, "unknown")
    tag, curve = _elements(algorithm)[1]
    if tag != _IDENTIFIER_TAG:
        return "ECDSA with explicit curve parameters"
    return _CURVES.get(curve.hex(), "ECDSA on an uncommon curve")


def _bad_signature(algorithm: bytes) -> str | None:
    """Return the name of the signature algorithm in a DER AlgorithmIdentifier, or None if gRPC can use it."""
    if (identifier := _first(algorithm).hex()) != _PSS:
        return _BAD_SIGNATURES.get(identifier)
    settings = dict(_elements(_elements(algorithm)[1][1]))
    if _PSS_HASH_TAG in settings and _PSS_SALT_TAG in settings:
        digest = _first(_first(settings[_PSS_HASH_TAG])).hex()
        if _PSS_SALT_BYTES.get(digest) == int.from_bytes(_first(settings[_PSS_SALT_TAG])):
            return None
    return "RSA-PSS, but not with SHA-256, SHA-384 or SHA-512 and a salt as long as the digest"


def _first(der: bytes) -> bytes:
    """Return the content of the first of a sequence of DER values."""
    return _elements(der)[0][1]


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """Return the tag and the content of each of a sequence of DER values."""
    elements = []
    while der:
        start, length = 2, der[1]
        if length & 0x80:  # then it counts the bytes that hold the length
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        elements.append((der[0], der[start : start + length]))
        der = der[start + length :]
    return elements
