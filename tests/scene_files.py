"""Small files as InSAR processors write them."""

from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import pyproj
import rasterio
import scipy.io
import xarray as xr

WAVELENGTH = 0.0555
LOOK = (-0.6, -0.1, 0.7937)
STATED = {"units": "m", "positive": "toward", "look": LOOK}


def geotiff(path, values, corner=(-155.3, 19.5), step=0.01, crs="EPSG:4326", tags=None, **options):
    bands = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    layout = {
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": bands.dtype,
        "transform": rasterio.Affine(step, 0, corner[0], 0, -step, corner[1]),
    }
    with rasterio.open(path, "w", "GTiff", crs=crs, **layout | options) as file:
        file.write(bands)
        file.update_tags(**tags or {})
    return path


def mintpy(path, datasets, **attrs):
    grid = {"X_FIRST": -155.3, "Y_FIRST": 19.5, "X_STEP": 0.01, "Y_STEP": -0.01}
    with h5py.File(path, "w") as file:
        file.update(datasets)
        for key, value in (grid | {"FILE_TYPE": next(iter(datasets))} | attrs).items():
            if value is not None:
                file.attrs[key] = str(value)
    return path


@dataclass
class Grid:
    """A scene in metres toward the satellite, north first, with its corner and step in degrees."""

    metres: np.ndarray
    corner: tuple[float, float] = (-155.3, 19.5)
    step: float = 0.01
    heading: float = -12.0
    incidence: float = 39.0

    @property
    def phase(self):
        return (-4 * np.pi / WAVELENGTH * self.metres).astype("f4")

    @property
    def lon(self):
        return self.corner[0] + self.step * (np.arange(self.metres.shape[1]) + 0.5)

    @property
    def lat(self):
        return self.corner[1] - self.step * (np.arange(self.metres.shape[0]) + 0.5)

    @property
    def look(self):
        h, i = np.radians([self.heading, self.incidence])
        return np.array([-np.cos(h) * np.sin(i), np.sin(h) * np.sin(i), np.cos(i)])

    @property
    def points(self):
        """Longitude, latitude and value of each pixel that has one."""
        rows, columns = np.nonzero(np.isfinite(self.metres))
        return self.lon[columns], self.lat[rows], self.metres[rows, columns]

    def everywhere(self, value):
        return np.full(self.metres.shape, value, "f4")


# Each writes one format from its description, and returns the file and what that leaves unsaid.
def as_geotiff(folder, grid):
    path = geotiff(folder / "a.tif", 1e3 * grid.metres, grid.corner, grid.step)
    look = [grid.everywhere(part) for part in grid.look]
    look = geotiff(folder / "enu.tif", look, grid.corner, grid.step)
    return path, {"units": "mm", "positive": "toward", "look": look}


def _by_line(path, *bands):
    np.nan_to_num(np.stack(bands, axis=1)).astype("<f4").tofile(path)
    return path


def _isce(path, grid, kind, *bands):
    def properties(**values):
        line = '<property name="{}"><value>{}</value></property>'
        return "".join(line.format(*each) for each in values.items())

    height, width = grid.metres.shape
    text = properties(width=width, length=height, number_bands=2, scheme="BIL", byte_order="l")
    text += properties(data_type="FLOAT", image_type=kind)
    for k, start, step in ((1, grid.lon[0], grid.step), (2, grid.lat[0], -grid.step)):
        text += f'<component name="coordinate{k}">'
        text += f"{properties(startingvalue=start, delta=step)}</component>"
    path.with_name(f"{path.name}.xml").write_text(f"<imageFile>{text}</imageFile>")
    return _by_line(path, *bands)


def as_isce(folder, grid):
    path = _isce(folder / "filt.unw.geo", grid, "unw", grid.everywhere(500), grid.phase)
    angles = map(grid.everywhere, (grid.incidence, -270 - grid.heading))
    look = _isce(folder / "los.rdr.geo", grid, "bil", *angles)
    return path, {"wavelength": WAVELENGTH, "positive": "away", "look": look}


def vrt(path, grid, bands, start=None):
    (west, north), (height, width) = start or grid.corner, grid.metres.shape
    path.write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}"><SRS>EPSG:4326</SRS>'
        f"<GeoTransform>{west}, {grid.step}, 0, {north}, 0, {-grid.step}</GeoTransform>"
        f"{bands}</VRTDataset>"
    )
    return path


def as_isce_vrt(folder, grid):
    path, unsaid = as_isce(folder, grid)
    line = 4 * grid.metres.shape[1]
    bands = "".join(
        f'<VRTRasterBand band="{k + 1}" dataType="Float32" subClass="VRTRawRasterBand">'
        f'<SourceFilename relativeToVRT="1">{path.name}</SourceFilename><ByteOrder>LSB</ByteOrder>'
        f"<ImageOffset>{k * line}</ImageOffset><PixelOffset>4</PixelOffset>"
        f"<LineOffset>{2 * line}</LineOffset></VRTRasterBand>"
        for k in (0, 1)
    )
    start = grid.lon[0], grid.lat[0]  # ISCE copies its first pixel's centre, as if it were a corner
    return vrt(folder / f"{path.name}.vrt", grid, bands, start), unsaid


def as_roi_pac(folder, grid, dates="991231-000204"):
    keys = dict(zip(("FILE_LENGTH", "WIDTH"), grid.metres.shape, strict=True))
    keys |= dict(zip(("X_FIRST", "Y_FIRST"), grid.corner, strict=True))
    keys |= {"X_STEP": grid.step, "Y_STEP": -grid.step, "WAVELENGTH": WAVELENGTH}
    keys |= {"DATE12": dates, "HEADING_DEG": grid.heading}
    (folder / "geo.unw.rsc").write_text("".join(f"{k:<20}{v}\n" for k, v in keys.items()))
    path = _by_line(folder / "geo.unw", grid.everywhere(9), grid.phase)
    return path, {"incidence": grid.incidence}


def as_gamma(folder, grid, order=">", side=90):
    west, north, (height, width) = grid.lon[0], grid.lat[0], grid.metres.shape
    (folder / "EQA.dem_par").write_text(
        f"Gamma DIFF&GEO DEM/MAP parameter file\nDEM_projection: EQA\nwidth: {width}\n"
        f"nlines: {height}\ncorner_lat: {north} decimal degrees\ncorner_lon: {west} decimal "
        f"degrees\npost_lat: {-grid.step} decimal degrees\npost_lon: {grid.step} decimal degrees\n"
    )
    for day, heading in (("2020 1 3", grid.heading), ("2019 5 5", grid.heading + 180)):
        (folder / f"{day[:4]}.mli.par").write_text(
            f"date: {day}\nradar_frequency: {299_792_458 / WAVELENGTH} Hz\nheading: {heading} "
            f"degrees\nincidence_angle: {grid.incidence} degrees\nazimuth_angle: {side} degrees\n"
        )
    np.nan_to_num(grid.phase).astype(f"{order}f4").tofile(path := folder / "20200103_20200115.unw")
    return path, {"positive": "away"}


def as_envi(folder, grid):
    (west, north), (height, width) = grid.corner, grid.metres.shape
    (folder / "los.hdr").write_text(
        f"ENVI\nsamples = {width}\nlines = {height}\nbands = 1\nheader offset = 8\ndata type = 4\n"
        "interleave = bsq\nbyte order = 1\nmap info = {Geographic Lat/Lon, 1, 1, "
        f"{west}, {north}, {grid.step}, {grid.step}, WGS-84}}\n"
    )
    (folder / "los.img").write_bytes(bytes(8) + (100 * grid.metres).astype(">f4").tobytes())
    return folder / "los.img", {"units": "cm", "positive": "toward", "look": grid.look}


def as_netcdf(folder, grid):
    field = (("lat", "lon"), grid.metres, {"units": "m", "positive": "toward"})
    xr.Dataset({"z": field}, {"lon": grid.lon, "lat": grid.lat}).to_netcdf(folder / "a.grd")
    return folder / "a.grd", {"azimuth": 90 - grid.heading, "incidence": grid.incidence}


def as_mintpy(folder, grid):
    attrs = dict(zip(("X_FIRST", "Y_FIRST"), grid.corner, strict=True))
    attrs |= {"X_STEP": grid.step, "Y_STEP": -grid.step, "UNIT": "m", "HEADING": grid.heading}
    maps = {"displacement": np.nan_to_num(grid.metres)}
    return mintpy(folder / "a.h5", maps, CENTER_INCIDENCE_ANGLE=grid.incidence, **attrs), {}


def as_licsbas(folder, grid):
    with h5py.File(path := folder / "cum.h5", "w") as file:
        file.update(imdates=np.int32([20200103, 20210103]), vel=500 * grid.metres)
        file.update(cum=[0 * grid.metres, 1e3 * grid.metres], coh_avg=grid.everywhere(0.6))
        file.update(corner_lon=grid.lon[0], corner_lat=grid.lat[0])
        file.update(post_lon=grid.step, post_lat=-grid.step)
        file.update({f"{k}.geo": grid.everywhere(v) for k, v in zip("ENU", grid.look, strict=True)})
    return path, {"variable": "20210103"}


def as_gunw(folder, grid):
    dims = ("latitude", "longitude")
    maps = {"unwrappedPhase": (dims, np.nan_to_num(-grid.phase), {"units": "rad"})}
    maps |= {name: (dims, grid.everywhere(1)) for name in ("coherence", "connectedComponents")}
    nodes = {"heightsMeta": [-1500.0, 0, 3000], "latitudeMeta": grid.lat[0] - np.arange(-1, 3)}
    nodes["longitudeMeta"] = grid.lon[0] + np.arange(-1, 4)
    cube = np.ones((3, 4, 5)) + np.reshape([0.1, 0, -0.1], (3, 1, 1))
    lon, lat = np.meshgrid(nodes["longitudeMeta"], nodes["latitudeMeta"])
    utm = pyproj.Proj(proj="utm", zone=int((lon.mean() + 180) % 360 // 6) + 1, ellps="WGS84")
    turn = utm.get_factors(lon, lat).meridian_convergence
    angles = {"incidenceAngle": grid.incidence, "azimuthAngle": 180 - grid.heading + turn}
    groups = {
        "grids/data": xr.Dataset(maps, {"longitude": grid.lon, "latitude": grid.lat}),
        "grids/imagingGeometry": xr.Dataset(
            {name: (list(nodes), angle * cube) for name, angle in angles.items()}, nodes
        ),
        "radarMetaData": xr.Dataset({"wavelength": WAVELENGTH}),
    }
    tree = xr.DataTree.from_dict({f"science/{name}": group for name, group in groups.items()})
    tree.to_netcdf(folder / "S1-GUNW.nc", engine="h5netcdf")
    return folder / "S1-GUNW.nc", {}


def as_nisar(folder, grid, mask=11, dates=("2025-11-01", "2025-11-13"), epsg=4326):
    """Its real grids are in UTM, which `projection` states in the same way."""
    with h5py.File(path := folder / "NISAR_L2_PR_GUNW.h5", "w") as file:
        band = file.create_group("science/LSAR")
        for role, date in zip(("reference", "secondary"), dates, strict=True):
            band[f"identification/{role}ZeroDopplerStartTime"] = np.bytes_(f"{date}T06:09:11")
        frequency = band.create_group("GUNW/grids/frequencyA")
        frequency["centerFrequency"] = 299_792_458 / WAVELENGTH
        frequency["unwrappedInterferogram/mask"] = np.broadcast_to(
            np.uint32(mask), grid.phase.shape
        )
        maps = frequency.create_group("unwrappedInterferogram/HH")
        maps.update(xCoordinates=grid.lon, yCoordinates=grid.lat, projection=np.uint32(epsg))
        maps.update(unwrappedPhase=grid.phase, coherenceMagnitude=grid.everywhere(0.6))
        maps["connectedComponents"] = np.where(grid.metres > 0.0025, 1, 65535).astype("u2")
        maps["connectedComponents"].attrs["_FillValue"] = np.uint16(65535)
        cubes = band.create_group("GUNW/metadata/radarGrid")
        cubes["heightAboveEllipsoid"] = [-500.0, 0, 500]
        cubes.update(xCoordinates=grid.lon[[0, -1]], yCoordinates=grid.lat[[0, -1]])
        cube = np.ones((3, 2, 2)) + np.reshape([0.1, 0, -0.1], (3, 1, 1))
        cubes.update(losUnitVectorX=grid.look[0] * cube, losUnitVectorY=grid.look[1] * cube)
    return path, {}


def as_opera(folder, grid):
    """Its real grids are in UTM, which `spatial_ref` states in the same way."""
    names = ("short_wavelength_displacement", "recommended_mask", "water_mask")
    maps = {name: (("y", "x"), grid.everywhere(1)) for name in names}
    attrs = {"units": "meters", "grid_mapping": "spatial_ref"}
    maps["displacement"] = ("y", "x"), grid.metres, attrs
    maps["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()}
    dataset = xr.Dataset(
        maps, {"x": grid.lon, "y": grid.lat}, {"title": "OPERA_L3_DISP-S1 Product"}
    )
    dataset.to_netcdf(path := folder / "disp.nc", engine="h5netcdf")
    return path, {"look": as_geotiff(folder, grid)[1]["look"], "mask": path}


def as_kite(folder, grid, more=""):
    theta, phi = np.radians([90 - grid.incidence, 180 - grid.heading])
    np.savez(folder / "scene.npz", grid.metres[::-1], grid.everywhere(theta), phi)
    (folder / "scene.yml").write_text(
        "%YAML 1.1\n--- !kite.scene.SceneConfig\nframe: !kite.scene.FrameConfig\n"
        f"  llLat: {grid.lat[-1] - grid.step / 2}\n  llLon: {grid.corner[0]}\n"
        f"  dN: {grid.step}\n  dE: {grid.step}\n  spacing: degree\n{more}"
    )
    return folder / "scene.yml", {}


def as_gbis(folder, grid):
    lon, lat, metres = grid.points
    arrays = {"Lon": lon, "Lat": lat, "Phase": -4 * np.pi / WAVELENGTH * metres}
    arrays |= {"Heading": grid.heading + 0 * lon, "Incidence": grid.incidence + 0 * lon}
    scipy.io.savemat(folder / "a.mat", arrays, oned_as="column")
    return folder / "a.mat", {"wavelength": WAVELENGTH}


def _utm(grid):
    lon, lat, _ = grid.points
    crs = f"EPSG:{(32601 if lat[0] > 0 else 32701) + int((lon[0] + 180) % 360 // 6)}"
    return np.array(pyproj.Proj(crs)(lon, lat)), crs


def as_okinv(folder, grid):
    (places, crs), metres = _utm(grid), grid.points[2]
    columns = [*places / 1e3, -metres, *np.outer(-grid.look, 1 + 0 * metres)]
    np.savetxt(folder / "a.okinv", np.transpose([*columns, np.arange(len(metres))]))
    return folder / "a.okinv", {"crs": crs}


def as_vsm(folder, grid):
    (places, crs), metres = _utm(grid), grid.points[2]
    columns = [*places, metres, *np.outer([0.005, *grid.look], 1 + 0 * metres)]
    header = "xx,yy,dd,ee,lx,ly,lz"
    np.savetxt(folder / "a.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    return folder / "a.csv", {"crs": crs, "units": "m", "positive": "toward"}


def as_egms(folder, grid):
    lon, lat, metres = grid.points
    columns = {"pid": [f"1O{k}xE" for k in range(len(lon))], "latitude": lat, "longitude": lon}
    columns |= {"easting": 4e6, "northing": 3e6, "temporal_coherence": 0.8, "track_angle": 350}
    columns |= dict(zip(("los_east", "los_north", "los_up"), grid.look, strict=True))
    columns |= {"mean_velocity": 500 * metres, "mean_velocity_std": 0.1, "acceleration_std": 0.2}
    columns |= {"gnss_velocity": 1.0, "20200103": 0.0, "20220103": 1e3 * metres}
    pd.DataFrame(columns).to_csv(folder / "EGMS.csv", index=False)
    return folder / "EGMS.csv", {"variable": "20220103"}


WRITERS = {name[3:]: write for name, write in dict(globals()).items() if name.startswith("as_")}
