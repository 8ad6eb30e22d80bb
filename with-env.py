"""Create a conda-forge environment on a machine that has no conda tool.

`with-env` runs this as `python with-env.py PREFIX DOWNLOADS PACKAGE...`, with py-rattler, the conda
project's library. It runs on the system's Python, so it must suit Python 3.8, and the last
py-rattler that was released for it.
"""

from __future__ import annotations

import asyncio
import os
import re
import sys
from pathlib import Path
from typing import Any

import rattler
import yaml
from rattler.networking import AuthenticationMiddleware, Client, MirrorMiddleware

CHANNEL = "conda-forge"


def conda_settings() -> dict[str, Any]:
    """The site's and the user's settings for conda and mamba. The last to give a key wins."""
    home = Path.home()
    config = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    files = []
    for folder in (Path("/etc/conda"), Path("/var/lib/conda"), config / "conda", home / ".conda"):
        files += [folder / ".condarc", folder / "condarc", *sorted(folder.glob("condarc.d/*.y*ml"))]
    files += [home / ".condarc", home / ".mambarc"]
    files += [Path(os.environ[name]) for name in ("CONDARC", "MAMBARC") if name in os.environ]

    settings: dict[str, Any] = {}
    for file in filter(os.path.isfile, files):
        try:
            entries = dict(yaml.safe_load(os.path.expandvars(file.read_text())) or {})
        except (OSError, TypeError, ValueError, yaml.YAMLError) as error:
            sys.exit(f"cannot read conda's settings in {file}: {error}")
        for key, value in entries.items():
            both_tables = isinstance(value, dict) and isinstance(settings.get(key), dict)
            settings[key] = {**settings[key], **value} if both_tables else value
    for tool in ("CONDA", "MAMBA"):
        for key in ("channel_alias", "ssl_verify"):
            settings[key] = os.environ.get(f"{tool}_{key.upper()}", settings.get(key))
    return {key: value for key, value in settings.items() if value is not None}


def channel_addresses(settings: dict[str, Any]) -> list[str]:
    """Where the settings say that conda-forge is, or else its name, which py-rattler knows."""
    for key in ("mirrored_channels", "custom_multichannels"):
        if settings.get(key, {}).get(CHANNEL):
            return list(settings[key][CHANNEL])
    server = settings.get("custom_channels", {}).get(CHANNEL) or settings.get("channel_alias")
    return [f"{server.rstrip('/')}/{CHANNEL}" if server else CHANNEL]


def make_client(settings: dict[str, Any], addresses: list[str]) -> Client:
    """A client with the settings' proxies, certificates and mirrors."""
    # py-rattler takes proxies and certificates from the usual environment variables.
    for scheme, proxy in settings.get("proxy_servers", {}).items():
        if scheme in ("http", "https") and proxy:
            os.environ[f"{scheme}_proxy"] = os.environ[f"{scheme.upper()}_PROXY"] = proxy
    verify = str(settings.get("ssl_verify", True))
    bundles = [verify, os.environ.get("REQUESTS_CA_BUNDLE"), os.environ.get("CURL_CA_BUNDLE")]
    for bundle in (Path(name).expanduser() for name in bundles if name):
        if bundle.exists():
            os.environ["SSL_CERT_DIR" if bundle.is_dir() else "SSL_CERT_FILE"] = str(bundle)
            break
    if verify.lower() in ("false", "no", "off", "0"):
        if hasattr(Client, "from_config"):
            return Client.from_config(rattler.Config.from_toml("tls-no-verify = true"))
        print("ssl_verify is false, but the py-rattler for this Python always checks certificates")
    mirrors = [address.rstrip("/") + "/" for address in addresses]
    fallbacks = [MirrorMiddleware({mirrors[0]: mirrors})] if len(mirrors) > 1 else []
    return Client([*fallbacks, AuthenticationMiddleware()])


async def create(prefix: Path, downloads: Path, packages: list[str]) -> None:
    """Solve for these packages on this machine, and install them in `prefix`."""
    settings = conda_settings()
    addresses = channel_addresses(settings)
    client = make_client(settings, addresses)
    records = await rattler.solve(
        [rattler.Channel(addresses[0])],
        # py-rattler takes conda's name=version=build only as three words.
        [re.sub(r"^([\w.-]+)=([^=]+)=([^=]+)$", r"\1 \2 \3", spec) for spec in packages],
        gateway=rattler.Gateway(cache_dir=downloads / "index", client=client),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    print(*sorted(record.file_name for record in records), sep="\n", flush=True)
    await rattler.install(
        records,
        prefix,
        cache_dir=downloads / "packages",
        client=client,
        execute_link_scripts=True,  # as the conda tools do
        show_progress=False,
    )


if __name__ == "__main__":
    try:
        asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
    except Exception as error:  # py-rattler's errors have no common class
        hint = "If your site needs a mirror, a proxy or its own certificate, name it in ~/.condarc."
        sys.exit(f"cannot install the packages of {CHANNEL}: {error}\n{hint}")
