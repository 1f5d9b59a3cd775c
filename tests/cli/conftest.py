import pytest
from cli.projects import ONE_MAST, Project


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    return Project.create(tmp_path_factory.mktemp("network"))


@pytest.fixture(scope="session")
def tall_mast(tmp_path_factory):
    return Project.create(tmp_path_factory.mktemp("mast"), ONE_MAST)


@pytest.fixture(scope="session")
def expected(project):
    return project.expected()
