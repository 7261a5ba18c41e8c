"""The bytes that a secret signs with, the same for what triggerd receives and for what it sends."""

import base64
import re


def plain_key(secret: str) -> bytes:
    return secret.encode(errors="surrogateescape")  # the environment need not hold UTF-8


def standard_key(secret: str) -> bytes:
    """Standard Webhooks' secrets are base64 after `whsec_`. One that is not is taken as it is."""
    digits = secret.removeprefix("whsec_").rstrip("=")
    if re.fullmatch("[A-Za-z0-9+/_-]+", digits) and len(digits) % 4 != 1:
        return base64.urlsafe_b64decode(digits + "==")  # reads both alphabets
    return plain_key(secret)
