"""Values as signed bytes: a signature, the key after its length, any version mark, a format, the payload."""

import hashlib
import hmac
import pickle
from collections.abc import Sequence
from typing import Any, Final, Protocol, TypeAlias

from ._encoding import encode
from ._layout import Address

Secret: TypeAlias = str | bytes

_PICKLE_PROTOCOL: Final = 5  # fixed, so that a newer Python writes nothing that an older cannot read
_PICKLED, _BYTES, _TEXT = b"p", b"b", b"t"
_SIGNED_FROM, _KEY_FROM = 32, 36
_MARK, _MARK_LENGTH = b"v", 9  # its first byte, which is no format's


class Codec(Protocol):
    """Turns values into bytes or text and back, as the `json` module does."""

    def dumps(self, value: Any, /) -> bytes | str: ...
    def loads(self, data: Any, /) -> Any: ...


class RejectedValueError(Exception):
    """A stored value was not written for this key by a holder of the secret, or cannot be read."""


class OtherVersionError(RejectedValueError):
    """A result is from a function with another signature or version, as is usual during a deploy."""


def version_marks(signature: str, version: str | None) -> tuple[bytes, ...]:
    """What a function's results are marked with, and then any other mark that it accepts.

    The mark is in the value and not in the key, so that every version's invalidations reach it.
    """
    digest = hashlib.blake2b(encode((signature, version)), digest_size=_MARK_LENGTH - 1).digest()
    return (_MARK + digest, b"") if version is None else (_MARK + digest,)  # layout 1 has no marks


class Sealer:
    """Without a secret the signature is only a checksum, and no pickle is ever read."""

    def __init__(self, name: str, secret: Secret | Sequence[Secret] | None, codec: Codec | None) -> None:
        if secret is None and codec is None:
            raise TypeError(
                "give secret=, which signs the pickled values, or codec=, with dumps and loads. "
                "Unpickling unsigned values would let anybody who can write to Redis run code here"
            )
        secrets = [b""] if secret is None else _checked_secrets(secret)
        if codec is not None and not all(callable(getattr(codec, each, None)) for each in ("dumps", "loads")):
            raise TypeError(f"codec must have the functions dumps and loads, and {codec!r} does not")
        if codec is pickle and secret is None:
            raise TypeError("codec=pickle would unpickle unsigned values; give secret= instead")
        self._codec = codec
        self._signers = [_signer(name, each) for each in secrets]

    def seal(self, address: Address, value: object, mark: bytes = b"") -> bytes:
        body = b"".join([len(address.key).to_bytes(4), address.key, mark, *self._dump(value)])
        return _sign(self._signers[0], address.id, body) + body

    def key_of(self, entry_id: bytes, sealed: bytes) -> bytes:
        """Check the signature, and return the encoded key."""
        return sealed[_KEY_FROM : self._verified_key_end(entry_id, sealed)]

    def unseal(
        self,
        entry_id: bytes,
        sealed: bytes,
        marks: tuple[bytes, ...] | None = None,
        is_verified: bool = False,
    ) -> Any:
        start = _key_end(sealed) if is_verified else self._verified_key_end(entry_id, sealed)
        mark = sealed[start : start + _MARK_LENGTH] if sealed.startswith(_MARK, start) else b""
        if marks is not None and mark not in marks:
            raise OtherVersionError
        start += len(mark) + 1
        form = sealed[start - 1 : start]
        if (form == _PICKLED) != (self._codec is None):
            raise RejectedValueError("it was written with another codec")
        payload = memoryview(sealed)[start:]
        try:
            return pickle.loads(payload) if self._codec is None else self._load(form, payload)
        except Exception as error:
            # A time limit can raise anything here, so the value is to blame only for what it raises again.
            again = self._error_of(form, payload)
            if again is None:
                raise
            if type(again) is type(error):  # as when a deploy has renamed its class
                raise RejectedValueError(f"reading it raised {error!r}") from error
            if type(self._error_of(form, payload)) is type(error):
                raise again from None
            raise

    def _load(self, form: bytes, payload: memoryview) -> Any:
        if self._codec is None:
            return pickle.loads(payload)
        return self._codec.loads(str(payload, "utf-8") if form == _TEXT else bytes(payload))

    def _error_of(self, form: bytes, payload: memoryview) -> Exception | None:
        try:
            self._load(form, payload)
        except Exception as error:
            return error
        return None

    def _dump(self, value: object) -> tuple[bytes, bytes]:
        try:
            if self._codec is None:
                return _PICKLED, pickle.dumps(value, _PICKLE_PROTOCOL)
            data = self._codec.dumps(value)
        except Exception as error:
            error.add_note(f"raised while serialising a {type(value).__qualname__} for the Redis cache")
            raise
        if isinstance(data, str):
            return _TEXT, data.encode()
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"the codec's dumps must return bytes or a string, not a {type(data).__name__}")
        return _BYTES, data

    def _verified_key_end(self, entry_id: bytes, sealed: bytes) -> int:
        signature, body = sealed[:_SIGNED_FROM], memoryview(sealed)[_SIGNED_FROM:]
        for signer in self._signers:
            if hmac.compare_digest(_sign(signer, entry_id, body), signature):
                return _key_end(sealed)
        raise RejectedValueError(
            "its signature fails, so it was altered, moved or signed with another secret"
        )


def _key_end(sealed: bytes) -> int:
    return _KEY_FROM + int.from_bytes(sealed[_SIGNED_FROM:_KEY_FROM])


def _checked_secrets(secret: object) -> list[bytes]:
    secrets: Sequence[Any] = secret if isinstance(secret, list | tuple) else [secret]
    for each in secrets:
        if not isinstance(each, str | bytes):
            raise TypeError(
                f"secret must be a string or bytes, or a list of them, not a {type(each).__name__}"
            )
    if not secrets or not all(secrets):
        raise ValueError("secret must not be empty, nor have an empty member")
    return [each.encode(errors="surrogatepass") if isinstance(each, str) else each for each in secrets]


def _signer(name: str, secret: bytes) -> hashlib.blake2b:
    """Keyed BLAKE2 is a message authentication code. Each name has a key of its own."""
    secret_key = hashlib.blake2b(secret).digest()
    key = hashlib.blake2b(name.encode(errors="surrogatepass"), key=secret_key, person=b"fairshare-cache")
    return hashlib.blake2b(key=key.digest(), digest_size=_SIGNED_FROM)


def _sign(signer: hashlib.blake2b, entry_id: bytes, body: bytes | memoryview) -> bytes:
    signer = signer.copy()
    signer.update(entry_id)
    signer.update(body)
    return signer.digest()
