import pytest
from aiida.manage import get_manager


@pytest.fixture(scope="module")
def quick_polling(aiida_profile):
    """Without a broker, a WorkChain learns that its child has ended only by polling."""
    manager = get_manager()
    manager.get_config().set_option("runner.poll.interval", 1, scope=aiida_profile.name)
    manager.reset_runner()
