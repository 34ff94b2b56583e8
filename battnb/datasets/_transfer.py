"""One file over HTTP, with patience for a host that is busy or limits its clients."""

import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import requests
from tqdm import tqdm
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

from battnb.errors import cause

BACK_OFF_S = (1.0, 2.0, 4.0, 8.0)  # the pauses between attempts at one file
LONGEST_WAIT_S = 120.0  # if a host asks for more, the user is told when to come back
BLOCK_S = 1800.0  # how long the data's main host blocks a client, if it does not say
_PASSING = {408, 425, 429, 500, 502, 503, 504}


class Failure(Exception):
    """Why a file could not be fetched, as the end of a sentence about it."""


class _Passing(Failure):
    """A failure that another attempt may not meet."""


class Client:
    """Keeps its connections open, and remembers which hosts have asked to be left alone, and until when."""

    def __init__(self) -> None:
        self.blocked = False  # once it is, more requests would only prolong the block
        self._closed_until_s: dict[str, float] = {}
        self._session = requests.Session()

    def save(self, url: str, target: Path, label: str, timeout_s: float) -> None:
        host, last = urlsplit(url).netloc, "has to wait"
        for pause_s in (0.0, *BACK_OFF_S):
            asked_s = self._closed_until_s.get(host, 0.0) - time.time()
            if asked_s > LONGEST_WAIT_S:
                self.blocked, when = True, datetime.now() + timedelta(seconds=asked_s + 60)
                closed = f"the host takes no more requests for {asked_s / 60:.0f} minutes"
                raise Failure(f"{last}, and {closed}. Come back after {when:%H:%M}")
            if (wait_s := max(pause_s, asked_s)) > 0:
                print(f"{label} {last}; trying again in {wait_s:.0f} s", file=sys.stderr)
                time.sleep(wait_s)
            try:
                return self._attempt(url, target, label, timeout_s)
            except _Passing as failure:
                last = str(failure)
        raise Failure(f"{last}, at the last of {len(BACK_OFF_S) + 1} attempts")

    def _attempt(self, url: str, target: Path, label: str, timeout_s: float) -> None:
        try:
            with _response(self._session, url, timeout_s) as response:
                self._check(response, urlsplit(url).netloc)
                length = response.headers.get("Content-Length", "")
                size = int(length) if length.isdecimal() else None
                with (
                    target.open("wb") as file,
                    tqdm(desc=label, total=size, unit="B", unit_scale=True, leave=False) as bar,
                ):
                    for chunk in response.iter_content(2**16):
                        bar.update(file.write(chunk))
        except requests.RequestException as error:
            raise _explained(error) from None

    def _check(self, response: requests.Response, host: str) -> None:
        if response.ok:
            return
        status, asked = response.status_code, response.headers.get("Retry-After")
        if asked:
            try:
                self._closed_until_s[host] = time.time() + Retry().parse_retry_after(asked)
            except InvalidHeader:
                asked = None
        # Some hosts answer a spent quota with 403.
        spent = bool(asked) or response.headers.get("X-RateLimit-Remaining") == "0"
        if status == 429 or (status == 403 and spent):
            if not asked:
                reset = response.headers.get("X-RateLimit-Reset", "")
                stated_s = int(reset) if reset.isdecimal() else 0
                self._closed_until_s[host] = stated_s if stated_s > time.time() else time.time() + BLOCK_S
            raise _Passing(f"gave HTTP {status} (too many requests)")
        raise (_Passing if status in _PASSING else Failure)(f"gave HTTP {status}")


def _response(session: requests.Session, url: str, timeout_s: float) -> requests.Response:
    try:
        return session.get(url, stream=True, timeout=timeout_s)
    except requests.RequestException:
        raise
    except OSError as error:  # how requests reports a missing file of certificates; not a fault of our disk
        raise Failure(
            f"was not asked for: {cause(error)}; check REQUESTS_CA_BUNDLE and CURL_CA_BUNDLE"
        ) from None


def _explained(error: requests.RequestException) -> Failure:
    root: BaseException = error
    while deeper := root.__cause__ or root.__context__:
        root = deeper
    if isinstance(error, requests.Timeout) or isinstance(root, TimeoutError):
        return _Passing("timed out")
    if isinstance(error, requests.exceptions.SSLError) and "EOF" not in str(root):
        return Failure(
            f"failed its TLS check ({cause(root)}); REQUESTS_CA_BUNDLE can name other certificates"
        )
    if isinstance(error, requests.exceptions.ProxyError):
        return _Passing(f"did not get through the proxy ({cause(root)})")
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return _Passing("was cut short")
    if isinstance(error, requests.ConnectionError):
        return _Passing(f"got no connection ({cause(root)})")
    return Failure(f"failed ({cause(root)})")
