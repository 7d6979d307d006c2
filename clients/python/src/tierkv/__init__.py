"""Blocking and asyncio clients for the tierkv key-value database."""

from ._async_client import AsyncClient, AsyncSnapshot, AsyncWatch
from ._client import Client, Snapshot, Watch
from ._errors import (
    AlreadyExists,
    ConditionFailed,
    DeadlineExceeded,
    Error,
    FailedPrecondition,
    HistoryLost,
    InvalidArgument,
    NotFound,
    OutcomeUnknown,
    PermissionDenied,
    ResourceExhausted,
    StorageError,
    Unauthenticated,
    Unavailable,
)
from ._operations import Absent, CompareAndSwap, Delete, DeleteRange, Equals, Exists, Get, Put
from ._results import BackupInfo, Entry, Event, NamespaceInfo, Settings, Swap

__all__ = [
    "Absent",
    "AlreadyExists",
    "AsyncClient",
    "AsyncSnapshot",
    "AsyncWatch",
    "BackupInfo",
    "Client",
    "CompareAndSwap",
    "ConditionFailed",
    "DeadlineExceeded",
    "Delete",
    "DeleteRange",
    "Entry",
    "Equals",
    "Error",
    "Event",
    "Exists",
    "FailedPrecondition",
    "Get",
    "HistoryLost",
    "InvalidArgument",
    "NamespaceInfo",
    "NotFound",
    "OutcomeUnknown",
    "PermissionDenied",
    "Put",
    "ResourceExhausted",
    "Settings",
    "Snapshot",
    "StorageError",
    "Swap",
    "Unauthenticated",
    "Unavailable",
    "Watch",
]
