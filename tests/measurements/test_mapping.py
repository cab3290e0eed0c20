import openpyxl
import pytest

from affineflow.errors import InputError
from affineflow.measurements import read_measurements, read_power_curve, read_site, read_turbines, suggest_columns


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("LV ActivePower (kW)", "p_mw"),
        ("Patv", "p_mw"),
        ("实际功率(MW)", "p_mw"),
        ("预测功率", "forecast_p_mw"),
        ("Leistungsprognose [MW]", "forecast_p_mw"),
        ("WindSpeed_avg", "wind_speed_m_s"),
        ("Wind speed (m/s)", "wind_speed_m_s"),
        ("Mittlere Windgeschwindigkeit in m/s", "wind_speed_m_s"),
        ("NWP wind speed 100 m", "forecast_speed_m_s"),
        ("预报风速", "forecast_speed_m_s"),
        ("测风塔70米风速", "mast_speed_m_s"),
        ("MetMast_WS", "mast_speed_m_s"),
        ("Windrichtung (°)", "wind_direction_degree"),
        ("Ambient temperature ℃", "temperature_c"),
        ("GHI forecast", "forecast_irradiance_w_m2"),
        ("风机编号", "turbine"),
        ("Reactive power", None),
        ("Power factor", None),
        ("Power (kVAr)", None),
        ("Production (kWh)", None),
        ("Theoretical_Power_Curve (KWh)", None),
        ("Speed (rpm)", None),
        ("Wind speed max", None),
        ("Ws_std", None),
        ("Gearbox temperature", None),
        ("Hub temperature (°C)", None),
        ("NacelleTemp", None),
        ("Temperature (gearbox)", None),
        ("Tower temperature", None),
        ("机舱温度", None),
        ("Nacelle direction", None),
        ("Nacelle ambient temperature", "temperature_c"),
        ("Temperature at hub height", "temperature_c"),
        ("Blindleistung", None),
    ],
)
def test_suggestions(write, header, column):
    (mapping,) = suggest_columns(write(f"time,{header}\n2024-01-01,1\n")).values()
    assert list(mapping) == ["time", column][: 1 + bool(column)]


def test_a_statement_settles_rivals(write):
    path = write("time,power_kw,active power (kW),speed\n2024-01-01,100,200,5\n")
    with pytest.raises(InputError, match=r"p_mw may be any of 'power_kw', 'active power \(kW\)'"):
        read_measurements(path)
    frame = read_measurements(path, columns={"p_mw": "Active Power", "forecast_speed_m_s": "speed"})
    assert frame.drop(columns="time").to_dict("list") == {"p_mw": [0.2], "forecast_speed_m_s": [5]}
    assert "wind_speed_m_s" not in read_measurements(path, columns={"p_mw": "power_kw", "wind_speed_m_s": None})


def test_a_published_layout_is_known_by_part_of_it(write):
    (mapping,) = suggest_columns(write("DATATIME,WINDSPEED,PREPOWER\n2024-01-01,1,1\n")).values()
    assert mapping["forecast_speed_m_s"] == "WINDSPEED"


def test_turbines_do_not_pass_for_duplicates(write):
    path = write("time,device,p_mw\n" + "".join(f"2024-01-{day},{n},{n}\n" for day in range(1, 20) for n in (1, 2)))
    with pytest.raises(InputError, match="19 rows repeat a time with another power"):
        read_measurements(path)
    assert read_measurements(path, columns={"turbine": "device"})["turbine"].nunique() == 2
    assert len(read_measurements(path, columns={"turbine": None})) == 38


def assert_two_turbines(frame, names):
    rows = frame[["turbine", "p_mw", "wind_speed_m_s"]].to_numpy().tolist()
    assert rows == [[names[0], 0.1, 5], [names[1], 0.2, 6]]


@pytest.mark.parametrize(
    ("headers", "names", "columns"),
    [
        ("time,WT01_Power_kW,WT01_WindSpeed,WT02_Power_kW,WT02_WindSpeed,Power_kW", ["WT01", "WT02"], None),
        ("time,P_1 [kW],ws_1,P_2 [kW],ws_2,x", ["1", "2"], None),
        ("时间,1号风机功率(kW),1号风机风速,2号风机功率(kW),2号风机风速,x", ["1号风机", "2号风机"], None),
        (",WEA 1,,WEA 2,,\nZeit,Leistung (kW),Wind,Leistung (kW),Wind,x", ["WEA 1", "WEA 2"], None),
        ("time,a.out kW,a.v,b.out kW,b.v,x", ["a", "b"], {"p_mw": "*.out", "wind_speed_m_s": ["a.v", "b.v"]}),
    ],
)
def test_a_column_per_turbine(write, headers, names, columns):
    assert_two_turbines(read_measurements(write(headers + "\n2024-01-01,100,5,200,6,300\n"), columns=columns), names)


def test_a_sheet_per_quantity(tmp_path):
    book = openpyxl.Workbook()
    for title, values in {"Power (kW)": [100, 200], "Wind speed": [5, 6]}.items():
        sheet = book.create_sheet(title)
        sheet.append(["Time", "T1", "T2"])
        sheet.append(["2024-01-01", *values])
    book.save(tmp_path / "book.xlsx")
    assert_two_turbines(read_measurements(tmp_path / "book.xlsx"), ["T1", "T2"])


def test_companions_tell_the_power_unit(write):
    scada = write("turbine,time,P_avg\n007,2024-01-01,2900\n")
    table = write("Turbine;X;Y;Rated power;Rotor diameter\n;m;m;;m\n007;1200,5;0;3000;110\n", "layout.csv")
    legend = write("Variable;Meaning;Unit\nP;Power;kW\nWs;Wind speed;m/s\n", "legend.csv")
    assert read_measurements([scada, legend])["p_mw"].tolist() == [2.9]
    site = read_site([table, scada])
    assert site.frame["p_mw"].tolist() == [2.9]
    assert site.turbines.loc["007"].to_dict() == {"x_m": 1200.5, "y_m": 0, "rated_mw": 3, "rotor_diameter_m": 110}
    assert read_turbines(table).equals(site.turbines)
    with pytest.raises(InputError, match="together with the measurements"):
        read_measurements(table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("turbine,x,y\n", "no row with a turbine's name"),
        ("turbine,x,y\n,0,0\n,400,0\n", "no row with a turbine's name"),
        ("turbine,rated power (%)\nT1,100\n", "must be in W, kW or MW"),
    ],
)
def test_a_turbine_table_that_tells_nothing_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_turbines(write(text))


def test_stated_gaps_apply_to_the_turbine_table_and_a_nameless_row_is_noted(write):
    layout = write("turbine,x,y,hub height\nT1,0,0,tbd\n,400,0,80\n", "layout.csv")
    site = read_site([write("time,p_mw\n2024-01-01,1\n"), layout], missing_values=["tbd"])
    assert site.turbines["hub_height_m"].isna().to_dict() == {"T1": True}
    assert any("(line 3) without a turbine's name" in note for note in site.notes)


def test_a_makers_curve_is_in_mw_and_takes_a_stated_decimal_mark(write):
    table = write("Wind (m/s);Leistung (kW)\n3;0\n8;1.300\n25;3.000\n")
    with pytest.raises(InputError, match="state decimal"):
        read_power_curve(table)
    assert read_power_curve(table, decimal=",")([2, 5.5, 25, 26]) == pytest.approx([0, 0.65, 3, 0])


@pytest.mark.parametrize(
    "head",
    [
        "time,wind speed,wind speed 1,wind speed 2,p_mw",
        "time,wind speed,Wind speed Sensor 1,Wind speed Sensor 2,p_mw",
        "time,ws100,ws10,ws80,p_mw",
        "time,speed,Power L1 (MW),Power L2 (MW),Power (MW),Power L3 (MW)",
        "time,speed,speed,speed,p_mw\n,Avg,Max,Std,Avg",
        ",,Gearbox,Nacelle,\ntime,speed,temperature,direction,p_mw",
    ],
)
def test_sensors_phases_and_statistics_are_not_turbines(write, head):
    frame = read_measurements(write(f"{head}\n2024-01-01,7,20,30,1,{'5' * ('L3' in head)}\n"))
    assert frame.drop(columns="time").to_dict("list") == {"p_mw": [1], "wind_speed_m_s": [7]}


def test_ignored_columns_are_listed(write):
    path = write("Missing values are marked -8888\ntime,p_mw,rotor,status\n2024-01-01,-8888,12,ok\n")
    site = read_site(path)
    assert site.frame["p_mw"].isna().all()
    assert site.ignored == {str(path): ["rotor", "status"]}
    assert f"{path}: ignored the columns 'rotor', 'status'" in site.notes
