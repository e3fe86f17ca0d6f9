"""Outlines as map programs write them."""

import json

import numpy as np
import pytest
import shapely

import igs_jax as igs
from tests.common import close
from tests.internals import layout_of, topology_of

UTM = np.array([500_000, 5_400_000])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def geometry_of(*rings, **more):
        shapes = [{"type": "Polygon", "coordinates": np.array([r]).tolist()} for r in rings]
        shapes.append({"type": "MultiPolygon", "coordinates": []})
        features = [{"type": "Feature", "geometry": each} for each in shapes]
        document = {"type": "FeatureCollection", "features": features} | more
        (tmp_path / "a.geojson").write_text(json.dumps(document))
        return igs.read_geometry(tmp_path / "a.geojson")

    return geometry_of


def box(*bounds):
    return shapely.get_coordinates(shapely.box(*bounds))


def area_and_parts(geometry):
    return topology_of(geometry).areas.sum(), layout_of(igs.Space(geometry, size=50)).parts


@pytest.mark.parametrize("foot", [1000, 1000.001])
def test_a_hairline_between_districts_parts_nothing(read, foot):
    west = [[0, 0], [1000, 0], [2000, 3000], [0, 3000]]
    east = [[foot, 0], [3000, 0], [3000, 3000], [2000, 3000], [1333.334, 1000]]
    with pytest.warns(UserWarning, match="gaps under 0.03 wide"):
        close(area_and_parts(read(UTM + west, UTM + east)), (9e6, 1), 1e-6)


def test_a_real_channel_stays(read):
    close(area_and_parts(read(box(0, 0, 999, 1000), box(1000, 0, 2000, 1000))), (1.999e6, 2), 1e-6)


def test_a_ring_may_touch_itself_but_not_cross(read):
    ring = [[0, 0], [10, 0], [10, 10], [0, 10], [0, 5], [3, 6], [3, 4], [0, 5]]
    close(topology_of(read(UTM + 1000 * np.array(ring))).areas.sum(), 97e6, 1e-6)
    with pytest.raises(ValueError, match="no valid polygon"):
        read(UTM + np.array([[0, 0], [3, 2], [3, 0], [0, 1]]))


def on_the_sphere(west, south, east, north):
    """A box's area in km²."""
    return 6371.0088**2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]


@pytest.mark.parametrize(
    "bounds", [(0, 0, 40, 80), (-170, -60, 170, 60), (10, 59, 10.01, 59.01), (-180, -90, 180, -60)]
)
def test_degrees_lie_on_the_earth(read, bounds):
    region = read(box(*bounds))
    close(area_and_parts(region), (on_the_sphere(*bounds), 1), 1e-5)
    inside = np.reshape(bounds, (2, 2)).T @ [0.3, 0.7]
    close(region.position(region.locate([inside]))[0], inside, 1e-6)
    assert region.unit == "km"


def test_a_region_that_is_cut_at_the_antimeridian_is_one_piece(read, tmp_path):
    expected = on_the_sphere(178, 50, 182, 53), 1
    region = read(box(178, 50, 180, 53), box(-180, 50, -178, 53))
    close(area_and_parts(region), expected, 1e-5)
    assert np.max(region.locate([[179.0, 51], [-179, 51], [181, 51]]).distance) < 1e-3
    (tmp_path / "a.csv").write_text("lat,lon\n50,178\n50,-178\n53,-178\n53,178\n")
    close(area_and_parts(igs.read_geometry(tmp_path / "a.csv")), expected, 1e-5)


def test_lengths_stay_in_the_plane(read, tmp_path):
    def area_in(name):
        system = {"type": "name", "properties": {"name": name}}
        return area_and_parts(read(box(10, 59, 12, 61), crs=system))[0]

    close(area_in("urn:ogc:def:crs:EPSG::32632"), 4)
    for name in ("urn:ogc:def:crs:OGC:1.3:CRS84", "EPSG:4326", "urn:ogc:def:crs:EPSG::7844"):
        close(area_in(name), on_the_sphere(10, 59, 12, 61), 1e-5)
    for options in ({"planar": True}, {"unit": "m"}):
        close(area_and_parts(igs.read_geometry(tmp_path / "a.geojson", **options))[0], 4)
    (tmp_path / "a.csv").write_text("x [mm],y [mm]\n-160,-50\n160,-50\n160,50\n-160,50\n")
    close(area_and_parts(igs.read_geometry(tmp_path / "a.csv"))[0], 32_000)


@pytest.mark.slow
def test_a_mean_over_the_earth_weights_by_true_area_and_is_saved(read, tmp_path):
    random = np.random.default_rng(0)
    points = random.random((100, 2)) * [40, 80]
    fit = igs.fit(read(box(0, 0, 40, 80)), points, points[:, 1] + 0.1 * random.normal(size=100))
    top = np.radians(80)
    assert abs(fit.mean().value - np.degrees(top - np.tan(top / 2))) < 3 * fit.mean().std < 0.1
    fit.save(tmp_path / "fit.npz")
    close(igs.load(tmp_path / "fit.npz").predict(points), fit.fitted)
    igs.write_geometry(fit.space.geometry, tmp_path / "a.json")
    close(igs.read_geometry(tmp_path / "a.json").area(), on_the_sphere(0, 0, 40, 80), 1e-5)


def test_an_outline_in_two_columns(tmp_path):
    path = tmp_path / "shore.txt"
    path.write_text("northing easting\n0 0\n0 400\n300 0\n")
    triangle = igs.read_geometry(path)
    close(topology_of(triangle).areas.sum(), 60_000, 1e-6)
    assert triangle.locate([[350.0, 1.0]]).distance < 1e-6
    path.write_text("0 0\n400 0\n0 300\n\n10 10\n20 10\n10 20\n")
    with pytest.raises(ValueError, match="breaks off at line 5.*GeoJSON"):
        igs.read_geometry(path)
