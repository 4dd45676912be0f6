import pytest

pytest.register_assert_rewrite("sqlalchemy.testing.assertions")

from sqlalchemy.testing.plugin.pytestplugin import *  # noqa: E402, F403
from sqlalchemy.testing.plugin import plugin_base  # noqa: E402


def _without_hstore(options, file_config):
    """The suite has no test of hstore, but installs the extension before it starts."""
    from sqlalchemy.dialects.postgresql import provision

    provision._extensions[:] = [extension for extension in provision._extensions if extension[0] != "hstore"]


plugin_base.post_configure.insert(0, _without_hstore)
