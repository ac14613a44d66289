"""The service's settings: flags of `chipwatch serve`, or `CHIPWATCH_*` variables."""

import ipaddress
import os
import re
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FilePath, SecretStr, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from chipwatch import addresses
from chipwatch.errors import InputError, describe
from chipwatch.server.history import thin
from chipwatch.storage.store import Limits

PATH_PREFIX = r"(/[A-Za-z0-9_.~-]+)*"


def default_data_dir() -> Path:
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/AppData/Local")
    else:
        base = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    return Path(base) / "chipwatch"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CHIPWATCH_", env_ignore_empty=True, allow_inf_nan=False)

    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8000, ge=0, le=65535)
    data_dir: Path = Field(default_factory=default_data_dir)

    token: SecretStr | None = None
    read_token: SecretStr | None = None
    no_auth: bool = False
    allowed_hosts: Annotated[list[str], NoDecode] = []
    allowed_origins: Annotated[list[str], NoDecode] = []
    root_path: str = ""
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    workers: int = Field(1, ge=1, le=64)
    no_pinning: bool = False  # accepted, and without effect
    retention: int = Field(
        2_000_000, ge=1, le=2**53, description="Unthinned estimates, and events, a session"
    )
    max_store_mb: int | None = Field(None, ge=4, le=2**40)
    checkpoint_interval_s: float = Field(1.0, ge=0.01, le=3600)
    max_sessions: int = Field(256, ge=1)
    max_subscribers: int = Field(512, ge=1)
    client_timeout_s: float = Field(60.0, ge=1, le=86400)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    mqtt: SecretStr | None = None
    mqtt_prefix: str = "chipwatch"
    mqtt_interval_s: float = Field(1.0, ge=0.05, le=3600)
    mqtt_version: Literal["5", "3.1.1"] = "5"
    mqtt_ca: FilePath | None = None
    mqtt_cert: FilePath | None = None
    mqtt_key: FilePath | None = None
    opcua: SecretStr | None = None
    opcua_interval_s: float = Field(0.5, ge=0.05, le=10)
    opcua_cert: FilePath | None = None
    opcua_key: FilePath | None = None
    stale_after_s: float = Field(3.0, ge=0.1, le=86400)
    nats: SecretStr | None = None
    nats_ca: FilePath | None = None
    nats_replicas: int = Field(1, ge=1, le=5)
    lenient_ca: bool = False

    @field_validator("allowed_hosts", "allowed_origins", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        names = value.split(",") if isinstance(value, str) else value
        return [name.strip().lower().rstrip("/") for name in names if name.strip()]

    @field_validator("log_level", mode="before")
    @classmethod
    def _lower(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @field_validator("token", "read_token")
    @classmethod
    def _fits_a_header(cls, value: SecretStr | None) -> SecretStr | None:
        if value is not None and not re.fullmatch(r"[!-~]{1,512}", value.get_secret_value()):
            raise ValueError("must be 1 to 512 printable ASCII characters, without spaces")
        return value

    @field_validator("root_path")
    @classmethod
    def _is_a_path(cls, value: str) -> str:
        if not re.fullmatch(PATH_PREFIX, value := value.rstrip("/")):
            raise ValueError(
                "must look like /chipwatch, with letters, digits and _ . ~ - between the slashes"
            )
        return value

    @field_validator("mqtt_prefix")
    @classmethod
    def _is_a_topic(cls, value: str) -> str:
        value = value.rstrip("/")
        if not re.fullmatch(r"[^$+#][^+#]{0,199}", value) or not value.isprintable():
            raise ValueError("must be 1 to 200 printable characters, without + or #, and not start with $")
        return value

    @model_validator(mode="after")
    def _plant(self) -> Self:
        """A certificate beside a plain URL is refused: the user would believe the connection encrypted."""
        if self.mqtt is not None:
            broker = addresses.parse("mqtt", self.mqtt.get_secret_value())
            if broker.scheme != "mqtts" and (self.mqtt_ca or self.mqtt_cert):
                raise ValueError("--mqtt-ca and --mqtt-cert need an mqtts:// URL")
            if self.mqtt_key and not self.mqtt_cert:
                raise ValueError("--mqtt-key needs --mqtt-cert")
        if self.opcua is not None:
            endpoint = addresses.parse("opcua", self.opcua.get_secret_value())
            if endpoint.username is not None:
                raise ValueError("--opcua takes no credentials: its clients give the service's token")
            if self.opcua_key and not self.opcua_cert:
                raise ValueError("--opcua-key needs --opcua-cert")
            self.check_binding(endpoint.host)
        if self.nats is not None:
            servers = addresses.parse_list("nats", self.nats.get_secret_value())
            if self.nats_ca and any(server.scheme != "tls" for server in servers):
                raise ValueError("--nats-ca needs tls:// URLs")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.read_token is not None and self.token is None:
            raise ValueError("--read-token needs --token too, or anybody could write")
        if self.read_token is not None and self.read_token == self.token:
            raise ValueError("--read-token must differ from --token")
        if self.tls_key is not None and self.tls_cert is None:
            raise ValueError("--tls-key needs --tls-cert")
        self.check_binding(self.host)
        return self

    @property
    def limits(self) -> Limits:
        return Limits(self.retention, thin, self.max_store_mb and self.max_store_mb * 10**6)

    def check_binding(self, host: str) -> None:
        """Raise ValueError if listening on `host` would open the service to the network by accident."""
        if not is_loopback(host) and self.token is None and not self.no_auth:
            raise ValueError(
                f"listening on {host} opens the service to the network: "
                "set a token (CHIPWATCH_TOKEN or --token), or pass --no-auth to go without"
            )


def load_settings(**flags: Any) -> Settings:
    """Flags that are not None take precedence over the environment."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        raise InputError("invalid_settings", describe(error)) from None
